// The package's exports: the library for programs, and the API for tests. All are kept for good.
export * from "../userland/index.ts";
export { run, type VerifyOptions, verify } from "./api.ts";
export type { Expectation } from "./check/expectations.ts";
export { InputError } from "./errors.ts";
export * from "./explore/api.ts";
export type { RunFailure, RunResult, TaskResult } from "./results.ts";
export type { RunOptions, WorkloadSource } from "./run.ts";
export * from "./taskset/api.ts";
