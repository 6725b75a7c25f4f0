// The package's exports: the library for programs, and the API for tests. All are kept for good.
export * from "../userland/index.ts";
export * from "./api/explore.ts";
export type { RunOptions, WorkloadSource } from "./api/prepare.ts";
export { run, type VerifyOptions, verify } from "./api/run.ts";
export * from "./api/task-sets.ts";
export { InputError } from "./base/errors.ts";
export type { Expectation } from "./check/expectations.ts";
export type { RunFailure, RunResult, TaskResult } from "./run/results.ts";
