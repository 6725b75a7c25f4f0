// An exploration from start to end: search, shrink, replay once, and make the token.

import {
  type LoadedWorkload,
  loadSource,
  type RunOptions,
  type WorkloadSource,
} from "../../api/prepare.ts";
import { parseDuration } from "../../base/duration.ts";
import { InputError } from "../../base/errors.ts";
import { bootConfigOf, type MachineOptions } from "../../run/options.ts";
import { WorkerFault } from "../../run/pool.ts";
import { openRunner } from "../runner.ts";
import type { ScheduleStep } from "./narrator.ts";
import type { FailedSchedule, Subject } from "./protocol.ts";
import { verdictOf } from "./referee.ts";
import { formatFinding, formatPass } from "./report.ts";
import { hashSource, nondeterminismError, type Rerun, rerun, trailHashOf } from "./rerun.ts";
import { type SearchOptions, type SearchResult, search, shrinkFailed } from "./search.ts";
import {
  DEFAULT_JITTER,
  DEFAULT_MAX_STEPS,
  IGNORABLE,
  type Ignorable,
  MAX_STEPS_LIMIT,
  STRATEGIES,
  type StrategyName,
  type Verdict,
} from "./settings.ts";
import { encodeToken } from "./token.ts";

export interface ExploreOptions
  extends Omit<MachineOptions, "engine">,
    Pick<RunOptions, "args" | "cwd" | "signal"> {
  /** Default: "mix". */
  readonly strategy?: StrategyName;
  /** The most to run. Default: 10,000, or fewer if each is long. */
  readonly schedules?: number;
  /** For how long, in all, a schedule may hold threads up. Default: "500us". */
  readonly jitter?: string | number;
  /** Schedules every thread as SCHED_OTHER, so that any may preempt any other. */
  readonly ignorePriorities?: boolean;
  /** Failures to look past. */
  readonly ignore?: readonly Ignorable[];
  /** A schedule with more steps fails. Default: 100,000. */
  readonly maxSteps?: number;
  /** Default: one for each of the host's cores. The result does not depend on it. */
  readonly workers?: number;
  /** The URL of a Redis, through which `rtemu worker` processes do the work. */
  readonly queue?: string;
}

export interface ExploreResult {
  /** Of this format. */
  readonly version: 1;
  readonly verdict: Verdict;
  /** How many were run, up to the first that failed. */
  readonly schedules: number;
  /** Whether the exhaustive search has covered every schedule within the bounds. */
  readonly exhausted: boolean;
  /** For `replay`. This and `message` are null on a pass. */
  readonly token: string | null;
  readonly message: string | null;
  /** The shrunk schedule, up to the failure. */
  readonly steps: readonly ScheduleStep[];
  /** Whether the signal ended the search. */
  readonly interrupted: boolean;
  readonly warnings: readonly string[];
  /** All this in words, as the command prints it. */
  readonly report: string;
}

function checkCount(name: string, value: number | undefined, max: number): void {
  if (value === undefined || (Number.isInteger(value) && value >= 1 && value <= max)) return;
  throw new InputError(`${name} must be a whole number from 1 to ${max}, not ${value}`);
}

function checkChoice(what: string, value: string, choices: readonly string[]): void {
  if (choices.includes(value)) return;
  throw new InputError(
    `there is no ${what} ${JSON.stringify(value)}; choose ${choices.join(", ")}`,
  );
}

export async function subjectOf(
  { workload, context }: LoadedWorkload,
  options: ExploreOptions,
): Promise<Subject> {
  const { jitter = DEFAULT_JITTER, maxSteps = DEFAULT_MAX_STEPS } = options;
  const ignored = [options.ignore ?? []].flat();
  checkCount("the step limit", maxSteps, MAX_STEPS_LIMIT);
  for (const kind of ignored) checkChoice("failure to ignore called", kind, IGNORABLE);
  const steering = {
    isPlain: false,
    liftsPriorities: options.ignorePriorities === true,
    jitterNs: parseDuration(jitter, "jitter"),
    maxSteps,
    deviations: [],
  };
  const config = await bootConfigOf(workload, { ...options, engine: "inline" }, context);
  return { config: { ...config, steering }, ignored };
}

async function searchAndShrink(
  { context: { sources } }: LoadedWorkload,
  subject: Subject,
  { workers, queue }: ExploreOptions,
  options: SearchOptions,
): Promise<SearchResult> {
  const runner = await openRunner({ sources, workers, queue });
  try {
    const found = await search(runner, subject, options);
    if (found.isNondeterministic) throw nondeterminismError();
    if (!found.failed) return found;
    const failed = await shrinkFailed(runner, subject, found.failed, options.signal);
    if (!failed) throw nondeterminismError();
    return { ...found, failed };
  } catch (error) {
    if (!(error instanceof WorkerFault)) throw error;
    const advice =
      error.pid === 0
        ? ""
        : `, in the JavaScript of task ${error.pid}; a program must keep making calls`;
    throw new InputError(`a schedule could not be run: its worker ${error.message}${advice}`);
  } finally {
    await runner.close();
  }
}

/** Runs the failed schedule on a fresh worker, as a replay will. */
async function confirm(
  loaded: LoadedWorkload,
  { config, ignored }: Subject,
  failed: FailedSchedule,
  options: ExploreOptions,
): Promise<Rerun> {
  const steering = { ...config.steering, isPlain: failed.isPlain, deviations: failed.deviations };
  const checkTrail = (actual: number): void => {
    if (actual !== trailHashOf(failed.trail)) throw nondeterminismError();
  };
  const runOptions = { ...options, engine: "inline", signal: undefined } as const;
  const replayed = await rerun(loaded, runOptions, { steering, ignored, checkTrail });
  if (replayed.verdict !== verdictOf(failed)) throw nondeterminismError();
  return replayed;
}

export async function exploreWorkload(
  source: WorkloadSource,
  options: ExploreOptions,
  onProgress?: SearchOptions["onProgress"],
): Promise<ExploreResult> {
  const { strategy = "mix", schedules: maxSchedules, signal } = options;
  checkChoice("strategy", strategy, STRATEGIES);
  checkCount("schedules", maxSchedules, 2 ** 31 - 1);
  const loaded = await loadSource(source, options);
  const subject = await subjectOf(loaded, options);
  const sourceHash = hashSource(source, loaded);
  const found = await searchAndShrink(loaded, subject, options, {
    strategy,
    maxSchedules,
    signal,
    onProgress,
  });
  const { schedules, failed, isExhausted: exhausted, isInterrupted: interrupted } = found;
  const warnings = loaded.workload.warnings ?? [];
  const passed = {
    version: 1,
    verdict: "pass",
    schedules,
    exhausted,
    token: null,
    message: null,
    steps: [],
    interrupted,
    warnings,
  } as const;
  if (!failed) return { ...passed, report: formatPass(found, subject) };
  const { verdict, message, steps } = await confirm(loaded, subject, failed, options);
  const { isPlain, deviations, trail } = failed;
  const { cpus, limitNs, seed } = loaded.context;
  const steering = { ...subject.config.steering, isPlain, deviations };
  const { ignored } = subject;
  const token = encodeToken({
    ...options,
    cpus,
    limitNs,
    seed,
    steering,
    ignored,
    sourceHash,
    trailHash: trailHashOf(trail),
  });
  const finding = { ...passed, verdict, token, message, steps };
  return { ...finding, report: formatFinding(finding, source) };
}
