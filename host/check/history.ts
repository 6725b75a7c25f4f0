// Each CPU's last events, to show the moment at which a check failed.
import { Blocked, Event, KERNEL_TIMER_HANDLERS } from "../../kernel/interface/events.ts";
import { maskToList } from "../../machine/cpu-mask.ts";
import { LogRecord } from "../../machine/log-reader.ts";
import { formatCpuList } from "../../userland/lib/cpu-list.ts";
import { toMs } from "../base/duration.ts";
import type { MachineModel } from "./model.ts";

const EVENTS_PER_CPU = 6;

export const HISTORY_EVENTS: readonly number[] = [
  Event.Switch,
  Event.Wakeup,
  Event.Migrate,
  Event.Exit,
  Event.TimerExpire,
  Event.Ipi,
  Event.Throttle,
  Event.Allowed,
  Event.CpuState,
];

export function formatMoment(timeNs: number): string {
  return `${toMs(timeNs)} ms`;
}

function describeBlocks(blockedBy: number): string {
  const names = Object.entries(Blocked).flatMap(([name, bit]) =>
    blockedBy & bit ? [name.toLowerCase()] : [],
  );
  return names.join(", ") || "preempted";
}

function describe({ type, pid, a, b, c, d }: LogRecord, model: MachineModel): string {
  const subject = model.labelOf(a);
  switch (type) {
    case Event.Switch:
      return `switch from ${model.labelOf(pid)}${pid === 0 ? "" : ` (${describeBlocks(b)})`} to ${model.labelOf(c)}`;
    case Event.Wakeup:
      return `wake ${subject} on CPU ${c}`;
    case Event.Migrate:
      return `move ${subject} from CPU ${c} to CPU ${d}`;
    case Event.Exit:
      return `exit of ${subject}`;
    case Event.TimerExpire:
      return `timer ${a} (${KERNEL_TIMER_HANDLERS[b] ?? "a module's"})`;
    case Event.Ipi:
      return `IPI to CPU ${a}`;
    case Event.Throttle:
      return `throttle ${subject}`;
    case Event.Allowed:
      return `${subject} may use CPUs ${formatCpuList(maskToList(b, c)) || "none"}`;
    default:
      return `CPU ${a} is ${b ? "online" : "offline"}${c ? ", real-time tasks throttled" : ""}`;
  }
}

export class History {
  readonly #model: MachineModel;
  readonly #rings: { records: LogRecord[]; count: number }[];

  constructor(model: MachineModel) {
    this.#model = model;
    this.#rings = model.cpus.map(() => ({ records: [], count: 0 }));
  }

  add(record: LogRecord): void {
    if (!HISTORY_EVENTS.includes(record.type) || record.timeNs < 0) return;
    const ring = this.#rings[record.cpu];
    const index = ring.count++ % EVENTS_PER_CPU;
    ring.records[index] ??= new LogRecord();
    const copy = ring.records[index];
    copy.timeNs = record.timeNs;
    copy.type = record.type;
    copy.pid = record.pid;
    copy.a = record.a;
    copy.b = record.b;
    copy.c = record.c;
    copy.d = record.d;
  }

  /** What each CPU runs, and what led there. */
  lines(): string[] {
    return this.#rings.flatMap(({ records, count }, cpu) => {
      const oldest = count < EVENTS_PER_CPU ? 0 : count % EVENTS_PER_CPU;
      const events = [...records.slice(oldest), ...records.slice(0, oldest)].map(
        (record) =>
          `  ${formatMoment(record.timeNs).padStart(14)}  ${describe(record, this.#model)}`,
      );
      const { running } = this.#model.cpus[cpu];
      return [
        `CPU ${cpu} ${running ? `runs ${running.label}` : "is idle"}${count > 0 ? ", after:" : ""}`,
        ...events,
      ];
    });
  }
}
