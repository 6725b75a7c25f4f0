// Running one command: a builtin, or a program in a process of its own.
import { strerror } from "../../kernel/abi/errno.ts";
import type { Image } from "../../kernel/abi/syscalls.ts";
import { CommandError } from "../bin/getopt.ts";
import { NOT_FOUND } from "../bin/launch.ts";
import { describeMissingCommand } from "../bin/missing.ts";
import type { Operation } from "../call.ts";
import { errno, print, printError } from "../lib/io.ts";
import { execImage } from "../lib/process.ts";
import { findImage } from "../programs.ts";
import { type Builtin, shellBuiltins } from "./builtins.ts";
import { expandFields, expandText } from "./expand.ts";
import { awaitInForeground, checkSize, startJob } from "./jobs.ts";
import { childEnvironment, isCapturing } from "./pipes.ts";
import { Abort, complain, type Shell } from "./state.ts";
import type { Command, SimpleCommand } from "./syntax.ts";

export interface Invocation {
  readonly argv: string[];
  readonly assigned: Readonly<Record<string, string>>;
}

/** Assignments without a command take effect here. */
export function* expandCommand(shell: Shell, command: SimpleCommand): Operation<Invocation> {
  const argv = yield* expandFields(shell, command.words);
  const assigned: [string, string][] = [];
  // Later assignments see the earlier ones, even if they are only for the command.
  const isForCommand = argv.length > 0 && command.assignments.length > 0;
  const assignee = isForCommand ? { ...shell, variables: new Map(shell.variables) } : shell;
  for (const { name, value } of command.assignments) {
    const text = yield* expandText(assignee, value);
    assigned.push([name, text]);
    assignee.variables.set(name, text);
  }
  if (shell.scope.options.includes("x")) {
    yield* printError(["+", ...assigned.map((pair) => pair.join("=")), ...argv].join(" "));
  }
  shell.burst.commands++;
  return { argv, assigned: Object.fromEntries(assigned) };
}

/** Gives undefined for a builtin too. */
export function imageOf(shell: Shell, { argv, assigned }: Invocation): Image | undefined {
  const image = argv.length === 0 || shellBuiltins.has(argv[0]) ? undefined : findImage(argv);
  return image && { ...image, environment: childEnvironment(shell, assigned) };
}

function* runBuiltin(shell: Shell, builtin: Builtin, [name, ...args]: string[]): Operation<number> {
  try {
    const wantsHelp = args[0] === "--help" && name !== "echo" && name !== "test" && name !== "[";
    if (!wantsHelp) return yield* builtin.run(shell, args);
    yield* print(`${name}: ${builtin.summary}`);
    return 0;
  } catch (error) {
    if (!(error instanceof CommandError)) throw error;
    yield* complain(shell, `${name}: ${error.message}`);
    return error.status;
  }
}

function* replaceShell(image: Image): Operation<never> {
  checkSize(image);
  yield* execImage(image);
  throw new Abort(`${image.argv[0]}: ${strerror(errno())}`);
}

function* exec(shell: Shell, argv: string[], { assigned }: Invocation): Operation<never> {
  const image = findImage(argv);
  if (!image) throw new Abort(`exec: ${argv[0]}: not found`, NOT_FOUND);
  return yield* replaceShell({ ...image, environment: childEnvironment(shell, assigned) });
}

function describeMissing(name: string): string {
  if (!name.includes("/")) return describeMissingCommand(name);
  return `${name}: No such file or directory, or not a .ts, .js or .sh file`;
}

/** If the shell `isLeaving` after this command, it becomes the program instead of starting it. */
export function* invoke(
  shell: Shell,
  invocation: Invocation,
  text: string,
  isLeaving: boolean,
): Operation<number> {
  const { argv } = invocation;
  if (argv.length === 0) return 0;
  const isExec = argv[0] === "exec" && argv.length > 1 && argv[1] !== "--help";
  if (isExec) return yield* exec(shell, argv.slice(1), invocation);
  const builtin = shellBuiltins.get(argv[0]);
  if (builtin) return yield* runBuiltin(shell, builtin, argv);
  const image = imageOf(shell, invocation);
  if (!image) {
    yield* complain(shell, describeMissing(argv[0]));
    return NOT_FOUND;
  }
  if (isLeaving) return yield* replaceShell(image);
  return yield* awaitInForeground(shell, yield* startJob(shell, image, text), !isCapturing());
}

export function* runSimple(
  shell: Shell,
  command: Command & SimpleCommand,
  isLeaving: boolean,
): Operation<number> {
  const invocation = yield* expandCommand(shell, command);
  const status = yield* invoke(shell, invocation, command.text, isLeaving);
  // `x=$(command)` has the status of that command.
  const hasSubstitution = command.assignments.some(({ value }) =>
    value.some(({ kind }) => kind === "output"),
  );
  return invocation.argv.length === 0 && hasSubstitution ? shell.scope.status : status;
}
