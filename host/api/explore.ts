import type { ExploreOptions, ExploreResult } from "../campaign/explore/explore.ts";
import type { ReplayOptions, ReplayResult } from "../campaign/explore/replay.ts";
import { checkOptionNames, MACHINE_OPTIONS, OUTPUT_OPTIONS } from "./option-names.ts";
import type { WorkloadSource } from "./prepare.ts";

export type { ScheduleStep } from "../campaign/explore/narrator.ts";
export type { Verdict } from "../campaign/explore/settings.ts";
export type { ExploreOptions, ExploreResult, ReplayOptions, ReplayResult };

/**
 * Searches a workload's schedules for a failure, and returns what `rtemu explore --json` would
 * print. Rejects with an `InputError` for bad input, and for a workload that is nondeterministic.
 *
 * @example
 * const { verdict, report } = await explore("counter.ts");
 * expect(verdict, report).toBe("pass");
 */
export async function explore(
  source: WorkloadSource,
  options: ExploreOptions = {},
): Promise<ExploreResult> {
  checkOptionNames("explore", options, {
    ...MACHINE_OPTIONS,
    args: true,
    cwd: true,
    signal: true,
    strategy: true,
    schedules: true,
    jitter: true,
    ignorePriorities: true,
    ignore: true,
    maxSteps: true,
    workers: true,
    queue: true,
  });
  const { exploreWorkload } = await import("../campaign/explore/explore.ts");
  return exploreWorkload(source, options);
}

/**
 * Runs the schedule of a token from `explore` again. Rejects with an `InputError` if the token is
 * damaged, or the workload no longer takes the same steps.
 */
export async function replay(
  source: WorkloadSource,
  token: string,
  options: ReplayOptions = {},
): Promise<ReplayResult> {
  checkOptionNames("replay", options, {
    ...OUTPUT_OPTIONS,
    cwd: true,
    check: true,
    logDir: true,
    signal: true,
    engine: true,
  });
  const { replaySchedule } = await import("../campaign/explore/replay.ts");
  return replaySchedule(source, token, options);
}
