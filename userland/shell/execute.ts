// The interpreter.
import type { Operation } from "../call.ts";
import { evaluate } from "./expand.ts";
import { checkInterrupt } from "./jobs.ts";
import { runFor, runWhile } from "./loops.ts";
import { runPipeline, runRedirected, writesFile } from "./pipes.ts";
import { runSimple } from "./simple.ts";
import { Abort, checkStatus, complain, Exit, type Shell } from "./state.ts";
import { runInBackground, runInSubshell } from "./subshell.ts";
import type { Command } from "./syntax.ts";

/** The commands whose failure ends the shell under `set -e`. The others only pass a status on. */
const CAN_FAIL: readonly Command["kind"][] = ["simple", "pipeline", "subshell", "arithmetic"];

export function* executeCondition(shell: Shell, command: Command): Operation<number> {
  shell.conditionDepth++;
  try {
    return yield* execute(shell, command);
  } finally {
    shell.conditionDepth--;
  }
}

function* dispatch(shell: Shell, command: Command, isLeaving: boolean): Operation<number> {
  switch (command.kind) {
    case "simple":
      return yield* runSimple(shell, command, isLeaving);
    case "list": {
      let status = 0;
      for (const member of command.commands) status = yield* execute(shell, member);
      return status;
    }
    case "and":
    case "or": {
      const status = yield* executeCondition(shell, command.left);
      const goesOn = (status === 0) === (command.kind === "and");
      return goesOn ? yield* execute(shell, command.right) : status;
    }
    case "not":
      return (yield* executeCondition(shell, command.command)) === 0 ? 1 : 0;
    case "if": {
      const isTrue = (yield* executeCondition(shell, command.test)) === 0;
      return yield* execute(shell, isTrue ? command.ifTrue : command.ifFalse);
    }
    case "for":
      return yield* runFor(shell, command);
    case "while":
      return yield* runWhile(shell, command);
    case "arithmetic":
      return (yield* evaluate(shell, command.expression)) === 0n ? 1 : 0;
    case "pipeline":
      return yield* runPipeline(shell, command.commands);
    case "subshell":
      return yield* runInSubshell(shell, command.command);
    case "background":
      return yield* runInBackground(shell, command.command);
    case "redirected": {
      // Output for a file of the kernel's needs the shell to stay, and write it.
      const run = execute(shell, command.command, isLeaving && !writesFile(command.redirections));
      return yield* runRedirected(shell, command.redirections, run);
    }
  }
}

/** Gives the command's status. `isLeaving` says that the shell has nothing to do after it. */
export function* execute(shell: Shell, command: Command, isLeaving = false): Operation<number> {
  checkInterrupt(shell);
  shell.line = command.line;
  const status = yield* dispatch(shell, command, isLeaving);
  shell.scope.status = status;
  checkInterrupt(shell);
  return CAN_FAIL.includes(command.kind) ? checkStatus(shell, status) : status;
}

/** Runs a whole script or line, and leaves its status in `$?`. Gives whether the shell must exit. */
export function* executeAll(shell: Shell, command: Command, isLeaving = false): Operation<boolean> {
  try {
    yield* execute(shell, command, isLeaving);
    return false;
  } catch (ending) {
    if (!(ending instanceof Exit || ending instanceof Abort)) throw ending;
    if (ending instanceof Abort && ending.message) yield* complain(shell, ending.message);
    shell.scope.status = ending.status;
    return ending instanceof Exit;
  }
}
