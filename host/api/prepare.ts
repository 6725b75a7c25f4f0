// A run from start to end: load the workload, attach the observers, run, and judge the outcome.
import { fileURLToPath } from "node:url";
import { FIRST_PID, type Shutdown } from "../../kernel/interface/config.ts";
import { InputError } from "../base/errors.ts";
import { attachChecker } from "../check/attach.ts";
import { attachDetectors } from "../check/detectors/attach.ts";
import { Sources } from "../load/program/sources.ts";
import type { TaskSetInput } from "../load/taskset/load.ts";
import { type LoadContext, loadWorkload, type Workload } from "../load/workload.ts";
import { bootConfigOf, loadContextOf, type MachineOptions } from "../run/options.ts";
import { ResultCollector, type RunResult } from "../run/results.ts";
import { Session, type SessionOptions } from "../run/session.ts";
import { attachOutputs, type OutputOptions } from "../trace/outputs.ts";

/** A file, as for `rtemu run`; or the text of a shell script or a program; or a task set. */
export type WorkloadSource =
  string | URL | { readonly script: string } | { readonly program: string } | TaskSetInput;

export interface RunOptions extends MachineOptions, OutputOptions {
  /** For a script or a program. */
  readonly args?: readonly string[];
  /** What relative paths start from, on the host and in the guest. */
  readonly cwd?: string;
  /** Verifies the kernel's invariants at every instant. */
  readonly check?: boolean;
  /** Counts a missed deadline as a failure. */
  readonly failOnMiss?: boolean;
  /** A folder for an rt-app workload's logs. */
  readonly logDir?: string;
  /** Stops the machine. The results so far are returned. */
  readonly signal?: AbortSignal;
}

export interface LoadedWorkload {
  readonly workload: Workload;
  readonly context: LoadContext;
}

export async function loadSource(
  source: WorkloadSource,
  options: RunOptions,
): Promise<LoadedWorkload> {
  const load = async (
    texts: Record<string, string>,
    read: (context: LoadContext) => Promise<Workload>,
  ): Promise<LoadedWorkload> => {
    const sources = new Sources(options.cwd ?? process.cwd(), texts);
    const context = { ...loadContextOf(options, sources, options.args), logDir: options.logDir };
    return { workload: await read(context), context };
  };
  const loadFile = (file: string, text?: string): Promise<LoadedWorkload> =>
    load(text === undefined ? {} : { [file]: text }, (context) => loadWorkload(file, context));
  if (typeof source === "string") return loadFile(source);
  if (source instanceof URL) return loadFile(fileURLToPath(source));
  if (typeof source !== "object" || source === null) {
    throw new InputError("a workload is a file, { script }, { program } or a task set");
  }
  if ("script" in source) return loadFile("script.sh", source.script);
  if ("program" in source) return loadFile("program.ts", source.program);
  const { taskSetWorkload } = await import("../load/taskset/load.ts");
  return load({}, (context) => taskSetWorkload(source, context));
}

/** A session with the observers that the options ask for. More may be added before it runs. */
export async function prepareSession(
  { workload, context }: LoadedWorkload,
  options: RunOptions,
  { isPaced = false, ...sessionOptions }: SessionOptions & { isPaced?: boolean } = {},
): Promise<Session> {
  const config = { ...(await bootConfigOf(workload, options, context)), isPaced };
  const session = new Session(config, context.sources, {
    review: config.steering ? undefined : workload.review,
    ...sessionOptions,
  });
  try {
    for (const observer of workload.observers ?? []) session.observe(observer);
    attachDetectors(session);
    if (options.check) attachChecker(session);
    await attachOutputs(session, options);
  } catch (error) {
    session.dispose();
    throw error;
  }
  return session;
}

/** Adds the failures that show only in the end. */
function judge(
  collector: ResultCollector,
  shutdown: Shutdown,
  session: Session,
  options: RunOptions,
): void {
  const { tasks, failures } = collector.result(shutdown);
  const fail = (kind: string, pid: number, message: string): void =>
    collector.addFailure({ kind, pid, message }, shutdown.durationNs);
  if (shutdown.dump.length > 0 && failures.some(({ kind }) => kind === "panic")) {
    fail("state-dump", 0, ["the kernel's state:", ...shutdown.dump].join("\n  "));
  }
  if (shutdown.reason === "blocked" && !failures.some(({ kind }) => kind === "deadlock")) {
    const lines = shutdown.blocked.slice(0, 20).map(({ pid, site, isStopped }) => {
      const place = session.sources.describeSite(site);
      return `${session.names.get(pid)}[${pid}] ${isStopped ? "is stopped" : "waits"}${place && ` at ${place}`}`;
    });
    fail(
      "deadlock",
      0,
      ["every task is blocked, and nothing can wake one:", ...lines].join("\n  "),
    );
  }
  for (const { pid, name, exitStatus, misses } of tasks) {
    const wasBooted = pid < FIRST_PID + session.config.processes.length;
    const status = pid === FIRST_PID ? shutdown.mainStatus : exitStatus;
    if (wasBooted && status && failures.length === 0) {
      fail("exit-status", pid, `${name}[${pid}] exited with status ${status}`);
    }
    if (options.failOnMiss && misses > 0)
      fail("deadline-miss", pid, `${name}[${pid}] missed ${misses} of its deadlines`);
  }
}

export async function runSession(
  session: Session,
  options: RunOptions,
  keepsOutput = true,
): Promise<RunResult> {
  const collector = new ResultCollector(session.config, keepsOutput);
  const stop = (): void => session.stop();
  session.observe(collector);
  if (options.signal?.aborted) stop();
  options.signal?.addEventListener("abort", stop);
  try {
    const shutdown = await session.run();
    judge(collector, shutdown, session, options);
    const result = collector.result(shutdown);
    return session.options.review?.(result) ?? result;
  } finally {
    options.signal?.removeEventListener("abort", stop);
  }
}
