import {
  loadSource,
  prepareSession,
  type RunOptions,
  runSession,
  type WorkloadSource,
} from "../../host/api/prepare.ts";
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
  return { result: await runSession(session, options), records };
}
