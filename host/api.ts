import type { RunResult } from "./results.ts";
import type { RunOptions, WorkloadSource } from "./run.ts";

/**
 * Boots a machine, runs a workload on it, and returns what `rtemu run --json` would print.
 * Rejects with an `InputError` for bad input; a failure of the workload is in `failures`.
 *
 * @example
 * const { tasks } = await run({ cpus: 1, duration: "1s", tasks: [{ C: 40, T: 250 }] });
 */
export async function run(source: WorkloadSource, options: RunOptions = {}): Promise<RunResult> {
  const { loadSource, prepareSession, runSession } = await import("./run.ts");
  const loaded = await loadSource(source, options);
  return runSession(await prepareSession(loaded, options), options);
}
