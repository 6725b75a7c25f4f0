// Running one schedule as an ordinary session, so that it has traces, results and words.
import { resolve } from "node:path";
import { fileURLToPath } from "node:url";
import type { Failure } from "../../../kernel/interface/events.ts";
import type { Steering } from "../../../kernel/interface/steering.ts";
import {
  type LoadedWorkload,
  prepareSession,
  type RunOptions,
  runSession,
  type WorkloadSource,
} from "../../api/prepare.ts";
import { InputError } from "../../base/errors.ts";
import type { RunResult } from "../../run/results.ts";
import { Narrator, type ScheduleStep } from "./narrator.ts";
import { Referee, verdictOf } from "./referee.ts";
import type { Ignorable, Verdict } from "./settings.ts";
import { shortHash } from "./token.ts";

export interface Rerun {
  readonly verdict: Verdict;
  /** What went wrong, or null. */
  readonly message: string | null;
  /** Up to the failure; of a very long schedule, the last 100,000 or more. */
  readonly steps: readonly ScheduleStep[];
  readonly run: RunResult;
}

export interface RerunPlan {
  readonly steering: Steering;
  readonly ignored: readonly Ignorable[];
  /** Throws if the run is not the expected one. No output file is written then. */
  checkTrail(trailHash: number): void;
}

const LIMIT_HINT =
  "If it is meant to go on, give it a duration (--for) or more steps (--max-steps).";

export function nondeterminismError(): InputError {
  return new InputError(
    "the workload is nondeterministic: it did different things on the same schedule, so it can be neither explored nor replayed. Look for Math.random(), Date.now(), or state in globalThis or in files; use getSeed() and now() instead",
  );
}

export function trailHashOf(trail: number): number {
  return trail >>> 8;
}

/** Covers the workload's file, and the programs and modules that loading it has compiled. */
export function hashSource(
  source: WorkloadSource,
  { context: { sources } }: LoadedWorkload,
): number {
  const file = source instanceof URL ? fileURLToPath(source) : source;
  const paths = new Set(
    typeof file === "string" ? [resolve(sources.cwd, file), ...sources.paths] : sources.paths,
  );
  const texts = [...paths].map((path) => sources.readText(path));
  return shortHash(JSON.stringify(typeof file === "string" ? texts : [file, ...texts]));
}

function describe(failure: Failure, run: RunResult, steps: readonly ScheduleStep[]): string {
  const { kind, pid } = failure;
  const message =
    failure.message ||
    run.failures.find((other) => other.kind === kind && other.pid === pid)?.message ||
    `task ${pid} failed: ${kind}`;
  if (kind !== "step-limit") return message;
  const source = steps.findLast((step) => step.pid === pid)?.source;
  return `${message}${source ? `, last at ${source}` : ""}. ${LIMIT_HINT}`;
}

export async function rerun(
  loaded: LoadedWorkload,
  options: RunOptions,
  plan: RerunPlan,
): Promise<Rerun> {
  const { steering, ignored } = plan;
  const narrator = new Narrator(loaded.context.sources, ignored);
  const checker = {
    finish: (): void =>
      options.signal?.aborted ? undefined : plan.checkTrail(trailHashOf(referee.trail)),
  };
  // These come before the detectors and the writers of files, and the referee comes after.
  const observers = [checker, narrator, ...(loaded.workload.observers ?? [])];
  const workload = { ...loaded.workload, steering, observers };
  const session = await prepareSession({ ...loaded, workload }, options);
  const referee = new Referee(session.config, ignored);
  session.observe(referee);
  const result = await runSession(session, { ...options, failOnMiss: true });
  const failures = result.failures.filter(({ kind }) => !ignored.includes(kind as Ignorable));
  const run = { ...result, failures };
  const steps = narrator.steps();
  const { failure } = referee;
  return {
    verdict: verdictOf(failure),
    message: failure ? describe(failure, run, steps) : null,
    steps,
    run,
  };
}
