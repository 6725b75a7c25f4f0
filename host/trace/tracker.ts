// Works out a schedule from events: ours or Linux's, all of them or a filtered few.
import { Prio } from "../../kernel/interface/events.ts";
import { type EventSink, type Extent, Kind, type TraceEvent } from "./events.ts";
import { NONE, type ScheduleSink } from "./schedule.ts";
import { TrackedTask } from "./tracked-task.ts";

interface Lock {
  readonly index: number;
  readonly name: string;
  readonly waiters: Set<TrackedTask>;
}

export class Tracker implements EventSink {
  readonly #sink: ScheduleSink;
  readonly #tasks: TrackedTask[] = [];
  readonly #byPid = new Map<number, TrackedTask>();
  readonly #locks = new Map<number, Lock>();
  /** By CPU: null if it idles, and absent until its first switch. */
  readonly #running: (TrackedTask | null)[] = [];
  readonly #isRtThrottled: boolean[] = [];
  readonly #startNs: number;
  #nowNs = 0;

  constructor(sink: ScheduleSink, startNs: number) {
    this.#sink = sink;
    this.#startNs = startNs;
  }

  #newTask(pid: number): TrackedTask {
    const task = new TrackedTask(this.#sink, this.#tasks.length, pid, this.#isRtThrottled);
    this.#tasks.push(task);
    this.#byPid.set(pid, task);
    return task;
  }

  #taskOf(pid: number): TrackedTask {
    return this.#byPid.get(pid) ?? this.#newTask(pid);
  }

  /** The task whose name is this field and whose pid is the next. */
  #namedTask({ texts, numbers }: TraceEvent, field: number): TrackedTask {
    const task = this.#taskOf(numbers[field + 1]);
    task.rename(texts[field]);
    return task;
  }

  onEvent(event: TraceEvent): void {
    const { kind, numbers, texts } = event;
    // Linux's CPUs do not quite agree on the time.
    this.#nowNs = Math.max(this.#nowNs, event.timeNs);
    if (kind === Kind.Switch) this.#onSwitch(event);
    else if (kind === Kind.Fork) this.#onFork(numbers[3], texts[2]);
    else if (kind === Kind.Rename) this.#taskOf(numbers[0]).rename(texts[2]);
    else if (kind === Kind.CpuState) this.#setRtThrottled(numbers[0], numbers[2] === 1);
    else if (kind.fields[0].type === "comm" && numbers[1] !== 0) {
      if (kind.system === "lock") this.#onLockEvent(event, this.#namedTask(event, 0));
      else if (kind.system === "job") this.#onJobEvent(event, this.#namedTask(event, 0));
      else this.#onTaskEvent(event, this.#namedTask(event, 0));
    }
  }

  /** A pid may be used again, but a new task may also be placed just before its fork is logged. */
  #onFork(pid: number, name: string): void {
    const known = this.#taskOf(pid);
    (known.hasPast ? this.#newTask(pid) : known).rename(name);
  }

  #onSwitch(event: TraceEvent): void {
    const { cpu, numbers } = event;
    const previous = numbers[1] === 0 ? null : this.#namedTask(event, 0);
    const next = numbers[5] === 0 ? null : this.#namedTask(event, 4);
    const expected = this.#running[cpu];
    // Its leaving was filtered out or lost, so nobody knows how long it ran.
    if (expected && expected !== previous && expected.runsOn(cpu)) expected.forget();
    if (previous) {
      if (expected === undefined) previous.assumeRunning(cpu, this.#startNs);
      previous.switchOut(this.#nowNs, cpu, numbers[2], numbers[3]);
    }
    next?.switchIn(this.#nowNs, cpu, numbers[6]);
    this.#running[cpu] = next;
  }

  #onTaskEvent({ kind, numbers }: TraceEvent, task: TrackedTask): void {
    const nowNs = this.#nowNs;
    if (kind === Kind.Wakeup) task.wake(nowNs, numbers[3], numbers[2]);
    else if (kind === Kind.Migrate) task.migrate(nowNs, numbers[3], numbers[4]);
    else if (kind === Kind.Boost) task.boost(nowNs, numbers[2], numbers[3]);
    else if (kind === Kind.Hold) task.hold(nowNs);
    else if (kind === Kind.Exit) task.exit(nowNs);
    else if (kind === Kind.Replenish || kind === Kind.DeadlineReplenish) task.replenish(nowNs);
    else if (numbers[3] === 1) task.throttle(nowNs);
  }

  #onJobEvent({ kind, numbers }: TraceEvent, task: TrackedTask): void {
    const nowNs = this.#nowNs;
    if (kind === Kind.JobRelease) task.releaseJob(numbers[2], numbers[3], numbers[4] || Infinity);
    else if (kind === Kind.JobFinish) task.finishJob(nowNs, numbers[2], numbers[3] || Infinity);
    else if (numbers[4] > 0) task.abandonJobs(numbers[4]);
  }

  #lockOf(id: number, name: string): Lock {
    let lock = this.#locks.get(id);
    if (!lock) {
      lock = { index: this.#locks.size, name, waiters: new Set() };
      this.#locks.set(id, lock);
      this.#sink.onLockName?.(lock.index, name);
    }
    return lock;
  }

  #onLockEvent({ kind, numbers, texts }: TraceEvent, task: TrackedTask): void {
    const nowNs = this.#nowNs;
    if (kind === Kind.LockWait || kind === Kind.SyncWait) {
      const isLock = kind === Kind.LockWait;
      const { index, waiters } = this.#lockOf(numbers[3], texts[2]);
      const holder = isLock && numbers[4] > 0 ? this.#taskOf(numbers[4]).index : NONE;
      waiters.add(task);
      task.waitFor(nowNs, index, holder, isLock);
      return;
    }
    const lock = this.#locks.get(numbers[3]);
    if (!lock) return;
    if (kind !== Kind.LockRelease && lock.waiters.delete(task))
      task.waitFor(nowNs, NONE, NONE, false);
    if (kind !== Kind.LockAcquire) return;
    for (const waiter of lock.waiters) waiter.waitFor(nowNs, lock.index, task.index, true);
  }

  #setRtThrottled(cpu: number, isThrottled: boolean): void {
    for (const task of this.#byPid.values()) {
      if (task.cpu === cpu && task.prio <= Prio.LastRealTime) task.endSpan(this.#nowNs);
    }
    this.#isRtThrottled[cpu] = isThrottled;
  }

  finish(extent: Extent): void {
    for (const task of this.#tasks) task.end(extent.endNs);
    this.#sink.finish({
      ...extent,
      tasks: this.#tasks.map((task) => task.facts()),
      locks: [...this.#locks.values()].map(({ name }) => name),
    });
  }
}
