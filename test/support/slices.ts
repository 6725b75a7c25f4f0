import type { RunResult } from "../../host/run/results.ts";
import { Event } from "../../kernel/interface/events.ts";
import type { LogRecord } from "../../machine/log-reader.ts";

export type Slice = [task: string, fromMs: number, toMs: number, cpu: number];

/** Who ran when and where, from time 0 on, by start and then by CPU. Needs `Event.Switch`. */
export function slicesOf({ result, records }: { result: RunResult; records: LogRecord[] }) {
  const names = new Map(result.tasks.map(({ pid, name }) => [pid, name]));
  const slices: Slice[] = [];
  const running: (Slice | undefined)[] = [];
  for (const { type, timeNs, cpu, c: next } of records) {
    if (type !== Event.Switch || timeNs < 0) continue;
    if (running[cpu]) running[cpu][2] = timeNs / 1e6;
    const name = names.get(next);
    running[cpu] = name === undefined ? undefined : [name, timeNs / 1e6, result.durationMs, cpu];
    if (running[cpu]) slices.push(running[cpu]);
  }
  return slices.sort((one, other) => one[1] - other[1] || one[3] - other[3]);
}
