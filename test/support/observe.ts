import { prepareSession, type RunOptions } from "../../host/api/run.ts";
import { loadSource, type WorkloadSource } from "../../host/load/workload.ts";
import type { LogRecord } from "../../machine/log-reader.ts";

/** Runs a workload, and also returns its log records of the types in `events`. */
export async function runObserved(
  source: WorkloadSource,
  options: RunOptions,
  events: readonly number[],
) {
  const session = await prepareSession(await loadSource(source, options), options);
  const records: LogRecord[] = [];
  session.observe({ events, onRecord: (record) => records.push({ ...record }) });
  return { result: (await session.run()).result, records };
}
