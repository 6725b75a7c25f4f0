// Where output goes: pipes, $(...) and redirections.
//
// There are no file descriptors. The host collects what is written to a capture, and hands it over
// whole, so each command of a pipeline runs to its end before the next one starts.
import { strerror } from "../../kernel/abi/errno.ts";
import { callHost } from "../../kernel/abi/host.ts";
import { type Environment, Stream } from "../../kernel/abi/syscalls.ts";
import { findWriter, type Writer } from "../bin/proc/tree.ts";
import type { Operation } from "../call.ts";
import { errno } from "../lib/io.ts";
import { currentThread } from "../runtime.ts";
import { expandText } from "./expand.ts";
import { checkInterrupt } from "./jobs.ts";
import { checkStatus, complain, type Shell } from "./state.ts";
import { runInSubshell } from "./subshell.ts";
import { type Command, literalText, type Redirection } from "./syntax.ts";

export const NOWHERE = 0;

export function childEnvironment(
  { variables, exported }: Shell,
  assigned: Environment["variables"] = {},
): Environment {
  const passedOn = [...variables].filter(([name]) => exported.has(name));
  const { environment } = currentThread().process;
  return { ...environment, variables: { ...Object.fromEntries(passedOn), ...assigned } };
}

/** A command whose output the shell waits for cannot be put aside with Ctrl-Z. */
export function isCapturing(): boolean {
  return currentThread().process.environment.stdout > Stream.Stderr;
}

function* withStreams(streams: Partial<Environment>, run: Operation<number>): Operation<number> {
  const { process } = currentThread();
  const before = process.environment;
  process.environment = { ...before, ...streams };
  try {
    return yield* run;
  } finally {
    process.environment = before;
  }
}

function closeCapture(capture: number): string {
  return callHost("closeCapture", capture);
}

export function* outputOf(shell: Shell, command: Command): Operation<string> {
  const stdout = callHost<number>("openCapture");
  shell.scope.status = yield* withStreams({ stdout }, runInSubshell(shell, command));
  const text = closeCapture(stdout);
  checkInterrupt(shell);
  return text;
}

export function* runPipeline(shell: Shell, commands: readonly Command[]): Operation<number> {
  const { environment } = currentThread().process;
  const statuses: number[] = [];
  let { stdin } = environment;
  for (const command of commands) {
    const isLast = statuses.length === commands.length - 1;
    const stdout = isLast ? environment.stdout : callHost<number>("openCapture");
    statuses.push(yield* withStreams({ stdin, stdout }, runInSubshell(shell, command)));
    if (stdin !== environment.stdin) closeCapture(stdin);
    stdin = stdout;
  }
  const isStrict = shell.scope.options.includes("o");
  return statuses.findLast((status) => status !== 0 || !isStrict) ?? 0;
}

/** What goes to a file is collected, and written when the command has ended. */
export function* runRedirected(
  shell: Shell,
  redirections: readonly Redirection[],
  run: Operation<number>,
): Operation<number> {
  const streams = { ...currentThread().process.environment };
  const files: { path: string; capture: number; write: Writer }[] = [];
  for (const { from, to } of redirections) {
    const path = typeof to === "string" ? undefined : yield* expandText(shell, to);
    if (typeof to === "string") streams[from] = streams[to];
    else if (path === undefined || path === "/dev/null") streams[from] = NOWHERE;
    else {
      const write = yield* findWriter(path);
      if (typeof write === "string") {
        yield* complain(shell, `${path}: ${write}`);
        return checkStatus(shell, 1);
      }
      streams[from] = callHost("openCapture");
      files.push({ path, capture: streams[from], write });
    }
  }
  let status = yield* withStreams(streams, run);
  for (const { path, capture, write } of files) {
    const text = closeCapture(capture);
    if (text === "" || (yield* write(text)) === 0) continue;
    yield* complain(shell, `${path}: write error: ${strerror(errno())}`);
    status = checkStatus(shell, 1);
  }
  return status;
}

export function writesFile(redirections: readonly Redirection[]): boolean {
  return redirections.some(({ to }) => typeof to !== "string" && literalText(to) !== "/dev/null");
}
