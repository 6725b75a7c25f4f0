// The package's exports: the library for programs, and the API for tests. All are kept for good.
export * from "../userland/index.ts";
export type { ExploreOptions, ExploreResult, ReplayOptions, ReplayResult } from "./api/explore.ts";
export { explore, replay, run, type VerifyOptions, verify } from "./api/exports.ts";
export type { RunOptions } from "./api/run.ts";
export { InputError } from "./base/errors.ts";
export type { ExploreBounds } from "./campaign/explore/bounds.ts";
export type { ScheduleStep } from "./campaign/explore/narrator.ts";
export type { ExploreVerdict as Verdict } from "./campaign/explore/settings.ts";
export type { Expectation } from "./check/expectations.ts";
export type { TaskInput, TaskSetInput } from "./load/taskset/input.ts";
export type { WorkloadSource } from "./load/workload.ts";
export type { RunFailure, RunResult, TaskResult } from "./run/results.ts";
