// The shell at a terminal. The host edits the line, and the shell takes it once it is complete.
import { callHost } from "../../kernel/abi/host.ts";
import { Signal } from "../../kernel/abi/signals.ts";
import { Syscall } from "../../kernel/abi/syscalls.ts";
import { type Operation, trap } from "../call.ts";
import { sigaction } from "../lib/process.ts";
import { sleep, us } from "../lib/time.ts";
import { commandSummaries } from "./builtins.ts";
import { executeAll } from "./execute.ts";
import { giveTerminalTo, listedJobs, pollJobs, showJobs } from "./jobs.ts";
import { complain, type Shell } from "./state.ts";
import type { Parsed } from "./syntax.ts";

/** What the host needs to edit a line. */
export interface Prompt {
  readonly commands: readonly string[];
  readonly variables: readonly string[];
}

/** Lets the jobs that have just started print their first lines above the prompt. */
const SETTLE_NS = us(1);

/** With handlers, which children do not inherit, where they would inherit "ignore". */
function* surviveSignals(shell: Shell): Operation {
  for (const signal of [Signal.SIGINT, Signal.SIGTSTP, Signal.SIGTERM, Signal.SIGQUIT]) {
    yield* sigaction(signal, function* () {
      if (signal === Signal.SIGINT) shell.isInterrupted = true;
    });
  }
}

/** Gives null at the end of the input. */
function* readCommand(shell: Shell): Operation<Parsed | null> {
  yield* giveTerminalTo(shell, shell.scope.pid);
  yield* sleep(SETTLE_NS);
  yield* pollJobs(shell);
  yield* showJobs(
    shell,
    listedJobs(shell).filter(({ hasNews }) => hasNews),
  );
  const commands = [...commandSummaries().keys()];
  callHost("prompt", { commands, variables: [...shell.variables.keys()] } satisfies Prompt);
  while ((yield* trap(Syscall.AwaitInput)) < 0);
  shell.isInterrupted = false;
  return callHost("takeInput");
}

export function* interact(shell: Shell): Operation {
  yield* surviveSignals(shell);
  yield* trap(Syscall.SetPgid, 0, 0);
  for (let input = yield* readCommand(shell); input; input = yield* readCommand(shell)) {
    if ("error" in input) {
      yield* complain(shell, input.error);
      shell.scope.status = input.status;
    } else if (input.command.text !== "" && (yield* executeAll(shell, input.command))) return;
  }
}
