import {
  loadSource,
  prepareSession,
  type RunOptions,
  runSession,
  type WorkloadSource,
} from "../../host/run.ts";
import type { LogRecord } from "../../machine/log-reader.ts";

/** Runs a workload, and also returns its log records of the types in `recordMask`. */
export async function runObserved(source: WorkloadSource, options: RunOptions, recordMask: number) {
  const session = await prepareSession(await loadSource(source, options), options);
  const records: LogRecord[] = [];
  session.observe({ recordMask, onRecord: (record) => records.push({ ...record }) });
  return { result: await runSession(session, options), records };
}
