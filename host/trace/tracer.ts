// Turns the kernel's log into trace events.
import type { Shutdown } from "../../kernel/config.ts";
import { Event, Hold, maskOfEvents, type Note, Throttler } from "../../kernel/events.ts";
import { SyncEvent } from "../../kernel/sync-events.ts";
import type { LogRecord } from "../../machine/log-reader.ts";
import type { Observer } from "../observer.ts";
import type { Session } from "../session.ts";
import { type EventKind, type EventSink, Kind, TaskState, TraceEvent } from "./events.ts";
import { matchesPlace, selectKinds, type TraceFilter } from "./filter.ts";
import { type KernelNames, kernelNamesOf, traceName } from "./names.ts";

/** The types of record that each kind of event is made from. */
const SOURCES = new Map<EventKind, number[]>([
  [Kind.Switch, [Event.Switch]],
  [Kind.Wakeup, [Event.Wakeup]],
  [Kind.WakeupNew, [Event.Wakeup]],
  [Kind.Migrate, [Event.Migrate]],
  [Kind.Fork, [Event.Fork]],
  [Kind.Exit, [Event.Exit]],
  [Kind.Boost, [Event.Boost]],
  [Kind.Hold, [Event.State, Event.Switch]],
  [Kind.DeadlineThrottle, [Event.Throttle]],
  [Kind.DeadlineReplenish, [Event.Replenish]],
  [Kind.CpuState, [Event.CpuState]],
  [Kind.TimerStart, [Event.TimerStart]],
  [Kind.TimerExpire, [Event.TimerExpire]],
  [Kind.TimerCancel, [Event.TimerCancel]],
  [Kind.Ipi, [Event.Ipi]],
  [Kind.JobRelease, [Event.JobRelease]],
  [Kind.JobFinish, [Event.JobFinish]],
  [Kind.JobMiss, [Event.JobMiss]],
  [Kind.Throttle, [Event.Throttle]],
  [Kind.Replenish, [Event.Replenish]],
  [Kind.LockWait, [SyncEvent.Wait]],
  [Kind.SyncWait, [SyncEvent.Wait]],
  [Kind.WaitEnd, [SyncEvent.WaitEnd]],
  [Kind.LockAcquire, [SyncEvent.Acquire]],
  [Kind.LockRelease, [SyncEvent.Release]],
]);

const UNKNOWN_OBJECT = { name: "unknown", serial: 0, isLock: false };

function stateOfHolds(holds: number): number {
  if (holds & Hold.Dead) return TaskState.X;
  if (holds & Hold.Stopped) return TaskState.T;
  if (holds & (Hold.Sleeping | Hold.Suspended)) return TaskState.S;
  if (holds & (Hold.Throttled | Hold.Depleted)) return TaskState.D;
  return holds & Hold.Moving ? TaskState["R+"] : TaskState.R;
}

/** Times that may be "never" are stored as 0. */
function finite(timeNs: number): number {
  return timeNs === Infinity ? 0 : timeNs;
}

export class Tracer implements Observer {
  recordMask: number;
  readonly #sink: EventSink;
  readonly #filter: TraceFilter;
  readonly #startNs: number;
  readonly #isWanted: boolean[] = [];
  readonly #event = new TraceEvent();
  /** By pid, which is looked up for every event. */
  readonly #names: string[] = [];
  readonly #idleNames: string[];
  readonly #kernelNames: KernelNames;
  /** By CPU. */
  readonly #runningPids: number[];

  constructor(session: Session, sink: EventSink, filter: TraceFilter = {}, startNs = 0) {
    const kinds = [...selectKinds(filter)];
    this.recordMask = maskOfEvents(...kinds.flatMap((kind) => SOURCES.get(kind) ?? []));
    for (const { id } of kinds) this.#isWanted[id] = true;
    this.#kernelNames = kernelNamesOf(session);
    this.#sink = sink;
    this.#filter = filter;
    this.#startNs = startNs;
    this.#idleNames = Array.from({ length: session.config.cpus }, (_, cpu) => `swapper/${cpu}`);
    this.#runningPids = this.#idleNames.map(() => 0);
    for (const [pid, name] of session.names) this.#setName(pid, traceName(name));
  }

  #nameOf(pid: number): string {
    return pid === 0 ? this.#idleNames[this.#event.cpu] : (this.#names[pid] ?? "<...>");
  }

  #begin({ timeNs, cpu, pid }: LogRecord): void {
    const event = this.#event;
    event.timeNs = timeNs;
    event.cpu = cpu;
    event.pid = pid;
    event.comm = this.#nameOf(pid);
  }

  #send(kind: EventKind): void {
    const event = this.#event;
    event.kind = kind;
    if (!this.#isWanted[kind.id] || event.timeNs < 0) return;
    if (matchesPlace(this.#filter, event)) this.#sink.onEvent(event);
  }

  /** Fills in a name and a pid, which are always neighbours. */
  #setTask(index: number, pid: number): void {
    const event = this.#event;
    event.texts[index] = pid === event.pid ? event.comm : this.#nameOf(pid);
    event.numbers[index + 1] = pid;
  }

  #sendForTask(kind: EventKind, pid: number, first: number, second = 0, third = 0): void {
    const { numbers } = this.#event;
    this.#setTask(0, pid);
    numbers[2] = first;
    numbers[3] = second;
    numbers[4] = third;
    this.#send(kind);
  }

  #sendForTimer(kind: EventKind, record: LogRecord, timeNs: number): void {
    const { numbers, texts } = this.#event;
    numbers[0] = record.a;
    texts[1] = this.#kernelNames.timerHandlers[record.b] ?? "unknown";
    numbers[2] = timeNs;
    numbers[3] = timeNs;
    numbers[4] = record.d & 3;
    this.#send(kind);
  }

  onRecord(record: LogRecord): void {
    const { a, b, c, d } = record;
    if (record.type === Event.State && (b === 0 || this.#runningPids[d] === a)) return;
    this.#begin(record);
    switch (record.type) {
      case Event.Switch:
        this.#runningPids[record.cpu] = c;
        this.#setTask(4, c);
        this.#event.numbers[6] = d;
        this.#sendForTask(Kind.Switch, record.pid, a, stateOfHolds(b));
        break;
      case Event.Wakeup:
        this.#sendForTask(d ? Kind.WakeupNew : Kind.Wakeup, a, b, c);
        break;
      case Event.TimerStart:
        this.#sendForTimer(Kind.TimerStart, record, finite(c));
        break;
      case Event.TimerExpire:
        this.#sendForTimer(Kind.TimerExpire, record, record.timeNs);
        break;
      case Event.TimerCancel:
        this.#sendForTimer(Kind.TimerCancel, record, 0);
        break;
      case Event.JobRelease:
        this.#sendForTask(Kind.JobRelease, a, b, c, finite(d));
        break;
      case Event.JobFinish:
        this.#sendForTask(Kind.JobFinish, a, record.timeNs - b, finite(d));
        break;
      default:
        if (record.type >= SyncEvent.Wait && record.type <= SyncEvent.Release)
          this.#onSyncRecord(record);
        else this.#onRareRecord(record);
    }
  }

  #onRareRecord({ type, pid, a, b, c, d }: LogRecord): void {
    const isDeadline = c === Throttler.Deadline;
    switch (type) {
      case Event.Migrate:
        this.#sendForTask(Kind.Migrate, a, b, c, d);
        break;
      case Event.Fork:
        this.#setTask(2, b);
        this.#sendForTask(Kind.Fork, a, 0, b);
        break;
      case Event.Exit:
        this.#sendForTask(Kind.Exit, a, b);
        break;
      case Event.Boost:
        this.#sendForTask(Kind.Boost, a, b, c);
        break;
      case Event.State:
        if (a !== pid && b & (Hold.Stopped | Hold.Suspended))
          this.#sendForTask(Kind.Hold, a, stateOfHolds(b));
        break;
      case Event.JobMiss:
        this.#sendForTask(Kind.JobMiss, a, b, c, 1 + d);
        break;
      case Event.Throttle:
        this.#sendForTask(isDeadline ? Kind.DeadlineThrottle : Kind.Throttle, a, b, 1 - d);
        break;
      case Event.Replenish:
        this.#sendForTask(isDeadline ? Kind.DeadlineReplenish : Kind.Replenish, a, b);
        break;
      case Event.Ipi:
      case Event.CpuState:
        this.#event.numbers.set([a, b, c]);
        this.#send(type === Event.Ipi ? Kind.Ipi : Kind.CpuState);
        break;
    }
  }

  #onSyncRecord({ type, pid, a, b, c, d }: LogRecord): void {
    const { name, serial, isLock } = this.#kernelNames.objects.get(a) ?? UNKNOWN_OBJECT;
    this.#event.texts[2] = name;
    if (type === SyncEvent.WaitEnd) this.#sendForTask(Kind.WaitEnd, b, 0, serial, c);
    else if (type === SyncEvent.Acquire) this.#sendForTask(Kind.LockAcquire, pid, 0, serial);
    else if (type === SyncEvent.Release) this.#sendForTask(Kind.LockRelease, b, 0, serial);
    else this.#sendForTask(isLock ? Kind.LockWait : Kind.SyncWait, pid, 0, serial, d);
  }

  onNote(note: Note, record: LogRecord): void {
    if (note.kind === "task") this.#rename(note.pid, traceName(note.name), record);
  }

  #rename(pid: number, name: string, record: LogRecord): void {
    const oldName = this.#names[pid] ?? name;
    if (oldName !== name) {
      const { numbers, texts } = this.#event;
      this.#begin(record);
      numbers[0] = pid;
      texts[1] = oldName;
      texts[2] = name;
      this.#send(Kind.Rename);
    }
    this.#setName(pid, name);
  }

  #setName(pid: number, name: string): void {
    this.#names[pid] = name;
    this.#sink.onTaskName?.(pid, name);
  }

  finish({ durationNs }: Pick<Shutdown, "durationNs">): void {
    const endNs = Math.max(durationNs, this.#startNs);
    this.#sink.finish({ cpus: this.#idleNames.length, startNs: this.#startNs, endNs });
  }

  dispose(): void {
    this.#sink.dispose?.();
  }
}
