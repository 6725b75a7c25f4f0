import { InputError } from "../base/errors.ts";
import type { Expectation } from "../check/expectations.ts";
import type { RunResult } from "../run/results.ts";
import {
  checkOptionNames,
  MACHINE_OPTIONS,
  type OptionNames,
  OUTPUT_OPTIONS,
} from "./option-names.ts";
import type { RunOptions, WorkloadSource } from "./prepare.ts";

const RUN_OPTIONS: OptionNames<RunOptions> = {
  ...MACHINE_OPTIONS,
  ...OUTPUT_OPTIONS,
  engine: true,
  args: true,
  cwd: true,
  check: true,
  failOnMiss: true,
  logDir: true,
  signal: true,
};

/**
 * Boots a machine, runs a workload on it, and returns what `rtemu run --json` would print.
 * Rejects with an `InputError` for bad input; a failure of the workload is in `failures`.
 *
 * @example
 * const { tasks } = await run({ cpus: 1, duration: "1s", tasks: [{ C: 40, T: 250 }] });
 */
export async function run(source: WorkloadSource, options: RunOptions = {}): Promise<RunResult> {
  checkOptionNames("run", options, RUN_OPTIONS);
  const { loadSource, prepareSession, runSession } = await import("./prepare.ts");
  const loaded = await loadSource(source, options);
  return runSession(await prepareSession(loaded, options), options);
}

export interface VerifyOptions extends RunOptions {
  /** By task name; "*" stands for every task. */
  readonly expect?: Readonly<Record<string, Expectation>>;
}

/**
 * Like `run` with `check`, for tests: throws an `AssertionError` that shows the moment at which
 * an expectation or an invariant broke, or a program failed.
 *
 * @example
 * await verify("video.json", { expect: { video: { ranOnlyOn: [1], neverMisses: true } } });
 */
export async function verify(
  source: WorkloadSource,
  options: VerifyOptions = {},
): Promise<RunResult> {
  checkOptionNames("verify", options, { ...RUN_OPTIONS, expect: true });
  const { loadSource, prepareSession, runSession } = await import("./prepare.ts");
  const { attachChecker } = await import("../check/attach.ts");
  const { parseExpectations } = await import("../check/expectations.ts");
  const { AssertionError } = await import("node:assert");
  if (options.engine === "live" && options.expect) {
    throw new InputError('expectations need exact time: use the engine "threads" or "inline"');
  }
  const expectations = parseExpectations(options.expect ?? {});
  const session = await prepareSession(await loadSource(source, options), {
    ...options,
    check: false,
  });
  attachChecker(session, expectations);
  const result = await runSession(session, options);
  if (result.failures.length === 0) return result;
  throw new AssertionError({ message: result.failures.map(({ message }) => message).join("\n\n") });
}
