// Describes each step of a steered run, from its log.
import { Errno } from "../../../kernel/abi/errno.ts";
import { SyncCall } from "../../../kernel/abi/sync.ts";
import { Stream, Syscall } from "../../../kernel/abi/syscalls.ts";
import { Event, type Note, SyncEvent } from "../../../kernel/interface/events.ts";
import { START, StepKind } from "../../../kernel/interface/steering.ts";
import type { LogRecord } from "../../../machine/log-reader.ts";
import { formatDuration, toMs } from "../../base/duration.ts";
import type { Sources } from "../../load/program/sources.ts";
import type { Observer } from "../../run/observer.ts";
import { verdictOf } from "./settings.ts";

export interface ScheduleStep {
  readonly timeMs: number;
  readonly cpu: number;
  readonly pid: number;
  readonly thread: string;
  /** Such as "counter.load() = 0". */
  readonly action: string;
  /** Such as "counter.ts:12", or "" in a built-in program. */
  readonly source: string;
}

interface Line extends Pick<LogRecord, "timeNs" | "cpu" | "pid"> {
  readonly site: number;
  readonly call: number;
  action: string;
}

/** Of a longer schedule, the earliest are dropped. */
const MAX_LINES = 200_000;
const MAX_PRINTED_UNITS = 60;

/** A method, and its form that does not wait. */
const METHODS: Readonly<Record<number, readonly [string, string?]>> = {
  [SyncCall.Destroy]: ["destroy"],
  [SyncCall.Load]: ["load"],
  [SyncCall.Store]: ["store"],
  [SyncCall.Exchange]: ["exchange"],
  [SyncCall.Add]: ["add"],
  [SyncCall.CompareExchange]: ["compareExchange"],
  [SyncCall.Lock]: ["lock", "tryLock"],
  [SyncCall.Unlock]: ["unlock"],
  [SyncCall.MakeConsistent]: ["consistent"],
  [SyncCall.CondWait]: ["wait"],
  [SyncCall.CondSignal]: ["signal"],
  [SyncCall.Rewait]: ["wait"],
  [SyncCall.Down]: ["wait", "tryWait"],
  [SyncCall.Up]: ["post"],
  [SyncCall.Arrive]: ["wait"],
  [SyncCall.Send]: ["send", "trySend"],
  [SyncCall.Receive]: ["receive", "tryReceive"],
  [SyncCall.Futex]: ["futex"],
};

const FUNCTIONS: Readonly<Record<number, string>> = {
  [Syscall.Compute]: "compute",
  [Syscall.ComputeUntil]: "compute",
  [Syscall.Nanosleep]: "sleep",
  [Syscall.ClockNanosleep]: "sleep",
  [Syscall.Join]: "join",
  [SyncCall.Join]: "join",
  [Syscall.SchedYield]: "sched_yield",
  [Syscall.Wait]: "waitpid",
  [Syscall.Pause]: "pause",
  [Syscall.SigAction]: "sigaction",
  [Syscall.SchedSetScheduler]: "sched_setscheduler",
  [Syscall.SchedSetParam]: "sched_setparam",
  [Syscall.SchedSetAttr]: "sched_setattr",
  [Syscall.SchedSetAffinity]: "sched_setaffinity",
  [Syscall.SetPriority]: "setpriority",
  [Syscall.Clone]: "startThread",
  [SyncCall.StartThread]: "startThread",
  [Syscall.Spawn]: "spawn",
  [Syscall.Kill]: "kill",
  [Syscall.Exec]: "exec",
  [Syscall.ExitGroup]: "exit",
  [Syscall.ExitThread]: "exitThread",
  [Syscall.SetCpuOnline]: "setCpuOnline",
  [Syscall.SetPartition]: "setPartition",
  [SyncCall.Cancel]: "cancel",
};
/** The return from these calls gets a line. So does that from a wait on an object. */
const LASTING = ["compute", "sleep", "join", "waitpid", "pause"];

/** An object that has no name of its own is called after its source line. */
function asReceiver(name: string): string {
  return /[:. ]/.test(name) ? `<${name}>` : name;
}

export class Narrator implements Observer {
  readonly events = [
    Event.Output,
    Event.Step,
    Event.Fork,
    Event.JobMiss,
    SyncEvent.Access,
    SyncEvent.Wait,
    SyncEvent.WaitEnd,
    SyncEvent.Acquire,
    SyncEvent.Take,
  ];
  readonly #sources: Sources;
  readonly #ignored: readonly string[];
  readonly #threads = new Map<number, string>();
  readonly #objects = new Map<number, string>();
  /** By pid: the call that it waits in, and whether another task has ended the wait. */
  readonly #waits = new Map<number, { line: Line; text: string; isOver: boolean }>();
  #lines: Line[] = [];
  /** The call that is being made, to which further records add. */
  #open: Line | undefined;
  #isOver = false;

  constructor(sources: Sources, ignored: readonly string[]) {
    this.#sources = sources;
    this.#ignored = ignored;
  }

  #add(
    { timeNs, cpu, pid }: Omit<Line, "site" | "call" | "action">,
    action: string,
    site = 0,
    call = 0,
  ): Line {
    if (this.#lines.length === MAX_LINES) this.#lines = this.#lines.slice(MAX_LINES / 2);
    const line = { timeNs, cpu, pid, site, call, action };
    this.#lines.push(line);
    return line;
  }

  /** As in the heading of its column: threads often share a name. */
  #label(pid: number): string {
    return this.#threads.has(pid) ? `${this.#threads.get(pid)}[${pid}]` : "";
  }

  #describeCall({ a: kind, c: target, d: call }: LogRecord): string {
    if (!METHODS[call])
      return `${FUNCTIONS[call]}(${FUNCTIONS[call] === "join" ? this.#label(target) : ""})`;
    const [method, tryMethod = method] = METHODS[call];
    return `${this.#objects.get(target) ?? target}.${kind === StepKind.Try ? tryMethod : method}()`;
  }

  #onStep(record: LogRecord): void {
    const { pid, a: kind, b: site, d: call } = record;
    this.#open = undefined;
    if (kind === StepKind.Wake) this.#add(record, "wakes ahead of its equals", site);
    else if (call === START) this.#add(record, "starts");
    else if (kind !== StepKind.GoOn)
      this.#open = this.#add(record, this.#describeCall(record), site, call);
    else if (LASTING.includes(FUNCTIONS[call]))
      this.#add(record, `${this.#describeCall(record)} returns`, site);
    else if (this.#waits.get(pid)?.isOver) this.#endWait(record, 0);
  }

  #endWait(record: LogRecord, error: number): void {
    const wait = this.#waits.get(record.pid);
    if (!wait) return;
    const outcome = {
      0: "returns",
      [Errno.ETIMEDOUT]: "times out",
      [Errno.EINTR]: "is interrupted",
    }[error];
    this.#add(record, `${wait.text} ${outcome ?? "fails"}`, wait.line.site);
    this.#waits.delete(record.pid);
  }

  #onWaitEnd(record: LogRecord): void {
    const wait = this.#waits.get(record.b);
    if (record.b === record.pid) this.#endWait(record, record.c);
    else if (wait) wait.isOver = true;
  }

  #onOutcome(line: Line, { type, pid, b, d }: LogRecord): void {
    const withArgument = (text: unknown): string => `${line.action.slice(0, -1)}${text})`;
    if (type === Event.Fork) line.action = withArgument(this.#label(b));
    else if (type === SyncEvent.Wait) {
      this.#waits.set(pid, { line, text: line.action, isOver: false });
      line.action += d === 0 ? " waits" : ` waits for ${this.#label(d)}`;
    } else if (type !== SyncEvent.Access)
      line.action += /\.try\w+\(\)$/.test(line.action) ? " succeeds" : "";
    else if (line.call === SyncCall.Store) line.action = withArgument(d);
    else line.action += line.call === SyncCall.Load ? ` = ${d}` : ` leaves ${d}`;
  }

  #onOutput(record: LogRecord): void {
    if (record.a > Stream.Stderr) return;
    const text = record.text.trimEnd();
    const shown = text.length > MAX_PRINTED_UNITS ? `${text.slice(0, MAX_PRINTED_UNITS)}...` : text;
    this.#add(record, `prints ${JSON.stringify(shown)}`);
  }

  #onMiss(record: LogRecord): void {
    this.#add(
      { ...record, pid: record.a },
      `job ${record.b} is late: it was due at ${formatDuration(record.c)}`,
    );
    this.#isOver = !this.#ignored.includes("deadline-miss");
  }

  onRecord(record: LogRecord): void {
    if (this.#isOver || record.timeNs < 0) return;
    if (record.type === Event.Step) this.#onStep(record);
    else if (record.type === Event.Output) this.#onOutput(record);
    else if (record.type === Event.JobMiss) this.#onMiss(record);
    else if (record.type === SyncEvent.WaitEnd) this.#onWaitEnd(record);
    else if (this.#open?.pid === record.pid) this.#onOutcome(this.#open, record);
  }

  onNote(note: Note, record: LogRecord): void {
    if (note.kind === "task") this.#threads.set(note.pid, note.name);
    else if (note.kind === "sync-object") this.#objects.set(note.id, asReceiver(note.name));
    else if (
      note.kind === "failure" &&
      !this.#isOver &&
      !this.#ignored.includes(note.failure.kind)
    ) {
      if (verdictOf(note.failure) === "assertion" && record.pid !== 0) this.#add(record, "FAILS");
      this.#isOver = true;
    }
  }

  /** Up to the first failure. */
  steps(): ScheduleStep[] {
    return this.#lines.map(({ timeNs, cpu, pid, action, site }) => ({
      timeMs: toMs(timeNs),
      cpu,
      pid,
      thread: this.#threads.get(pid) ?? "",
      action,
      source: this.#sources.describeSite(site),
    }));
  }
}
