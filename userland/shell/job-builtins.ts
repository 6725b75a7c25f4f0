// jobs, fg, bg, wait and kill.
import { Signal } from "../../kernel/abi/signals.ts";
import { CommandError, getopt } from "../bin/getopt.ts";
import { kill, killTargets, signalPid } from "../bin/kill.ts";
import type { Operation } from "../call.ts";
import { print } from "../lib/io.ts";
import type { Builtin } from "./builtins.ts";
import {
  awaitInForeground,
  collectNews,
  findJob,
  hasEnded,
  INTERRUPTED,
  type Job,
  jobLabel,
  listedJobs,
  pollJobs,
  resumeJob,
  showJobs,
  signalJob,
} from "./jobs.ts";
import type { Shell } from "./state.ts";

const NO_SUCH_CHILD = 127;

function* jobs(shell: Shell, args: string[]): Operation<number> {
  const { options, operands } = getopt(args, { long: "l", pids: "p", running: "r", stopped: "s" });
  yield* pollJobs(shell);
  const named = operands.length > 0 ? operands.map((spec) => findJob(shell, spec)) : undefined;
  const chosen = (named ?? listedJobs(shell))
    .filter(({ halt }) => !("running" in options && halt))
    .filter(({ halt }) => !("stopped" in options) || halt?.state === "stopped")
    .sort((one, other) => one.number - other.number);
  if (!("pids" in options)) yield* showJobs(shell, chosen, "long" in options);
  else for (const job of chosen) if (!hasEnded(job)) yield* print(String(job.pid));
  return 0;
}

function* findLiveJob(shell: Shell, spec?: string): Operation<Job> {
  yield* pollJobs(shell);
  const job = findJob(shell, spec);
  if (hasEnded(job)) throw new CommandError("job has terminated");
  return job;
}

function* fg(shell: Shell, [spec]: string[]): Operation<number> {
  const job = yield* findLiveJob(shell, spec);
  yield* print(job.text);
  yield* resumeJob(shell, job);
  return yield* awaitInForeground(shell, job);
}

function* bg(shell: Shell, specs: string[]): Operation<number> {
  for (const spec of specs.length > 0 ? specs : [undefined]) {
    const job = yield* findLiveJob(shell, spec);
    if (!job.halt) throw new CommandError(`job ${job.number} already in background`, 0);
    yield* print(`${jobLabel(listedJobs(shell), job)} ${job.text} &`);
    yield* resumeJob(shell, job);
  }
  return 0;
}

function findChild(shell: Shell, target: string): Job {
  const job = target.startsWith("%") ? findJob(shell, target) : shell.jobs.get(Number(target));
  if (!job) throw new CommandError(`pid ${target} is not a child of this shell`, NO_SUCH_CHILD);
  return job;
}

function* wait(shell: Shell, args: string[]): Operation<number> {
  const { operands } = getopt(args, {});
  const isWaitingForAll = operands.length === 0;
  let status = 0;
  for (const job of isWaitingForAll
    ? listedJobs(shell)
    : operands.map((target) => findChild(shell, target))) {
    // A script waits on when its job is stopped: someone else may continue it.
    while (!(shell.isInteractive ? job.halt : hasEnded(job)) && (yield* collectNews(shell))) {
      if (shell.isInterrupted) return INTERRUPTED;
    }
    status = job.halt?.status ?? NO_SUCH_CHILD;
    if (!shell.isInteractive) shell.jobs.delete(job.pid);
  }
  return isWaitingForAll ? 0 : status;
}

function* send(shell: Shell, target: string, signal: number): Operation {
  const job = target.startsWith("%") ? findJob(shell, target) : shell.jobs.get(Number(target));
  if (!job || !target.startsWith("%")) yield* signalPid(target, signal);
  else if (hasEnded(job)) throw new CommandError(`${target}: no such job`);
  else yield* signalJob(shell, job, signal);
  // A stopped job must run to die.
  const isEnding =
    target.startsWith("%") && (signal === Signal.SIGTERM || signal === Signal.SIGHUP);
  if (job?.halt && (isEnding || signal === Signal.SIGCONT)) yield* resumeJob(shell, job);
}

export const jobBuiltins: Readonly<Record<string, Builtin>> = {
  jobs: { summary: "list the background jobs; -l with their pids, -p only those", run: jobs },
  fg: { summary: "bring a job to the foreground", run: fg },
  bg: { summary: "let a stopped job go on in the background", run: bg },
  wait: { summary: "wait for the given jobs or pids, or for all", run: wait },
  kill: {
    summary: kill.summary as string,
    *run(shell: Shell, args: string[]): Operation<number> {
      yield* pollJobs(shell);
      return yield* killTargets(args, (target, signal) => send(shell, target, signal));
    },
  },
};
