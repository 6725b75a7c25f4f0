// Commands that run in a copy of the shell: in the background, in parentheses, or for their output.
import type { Image } from "../../kernel/abi/syscalls.ts";
import type { Operation } from "../call.ts";
import { printError } from "../lib/io.ts";
import { currentThread } from "../runtime.ts";
import {
  awaitInForeground,
  type Job,
  listedJobs,
  moveToBackground,
  pollJobs,
  startJob,
} from "./jobs.ts";
import { childEnvironment, isCapturing, NOWHERE } from "./pipes.ts";
import { expandCommand, imageOf } from "./simple.ts";
import { createShell, type Scope, type Shell } from "./state.ts";
import type { Command, Word } from "./syntax.ts";

/** The `data` of a subshell's image. */
export interface Fork {
  readonly command: Command;
  readonly scope: Scope;
  readonly variables: readonly [string, string][];
  readonly conditionDepth: number;
  readonly jobs: readonly Job[];
}

function subshellImage(shell: Shell, command: Command): Image {
  const { scope, variables, conditionDepth } = shell;
  // The parent's jobs are of use only to such as `kill $(jobs -p)`.
  const jobs = command.text.startsWith("jobs") ? listedJobs(shell) : [];
  const data: Fork = { command, scope, variables: [...variables], conditionDepth, jobs };
  return { program: "sh", argv: ["sh"], data, environment: childEnvironment(shell) };
}

export function shellOfFork({ scope, variables, conditionDepth, jobs }: Fork): Shell {
  const shell = createShell(scope, currentThread().process.environment.variables);
  for (const [name, value] of variables) shell.variables.set(name, value);
  for (const job of jobs) shell.jobs.set(job.pid, job);
  return Object.assign(shell, { conditionDepth });
}

export function* runInSubshell(shell: Shell, command: Command): Operation<number> {
  yield* pollJobs(shell);
  const job = yield* startJob(shell, subshellImage(shell, command), command.text);
  return yield* awaitInForeground(shell, job, !isCapturing());
}

function quoted(text: string): Word {
  return [{ kind: "text", text, isQuoted: true }];
}

/** A plain command is started directly, so that it is the program that `chrt -p $!` finds. */
function* backgroundImage(shell: Shell, command: Command): Operation<Image> {
  if (command.kind === "subshell") return subshellImage(shell, command.command);
  if (command.kind !== "simple" || command.words.length === 0) return subshellImage(shell, command);
  const invocation = yield* expandCommand(shell, command);
  const words = invocation.argv.map(quoted);
  return imageOf(shell, invocation) ?? subshellImage(shell, { ...command, words });
}

export function* runInBackground(shell: Shell, command: Command): Operation<number> {
  yield* pollJobs(shell);
  const image = yield* backgroundImage(shell, command);
  const environment = image.environment && { ...image.environment, stdin: NOWHERE };
  const job = yield* startJob(shell, { ...image, environment }, command.text);
  moveToBackground(shell, job);
  shell.scope.lastJobPid = job.pid;
  if (shell.isInteractive) yield* printError(`[${job.number}] ${job.pid}`);
  return 0;
}
