// Works out a schedule from events: ours or Linux's, all of them or a filtered few.
import { Prio } from "../../kernel/events.ts";
import { type EventSink, type Extent, Kind, TaskState, type TraceEvent } from "./events.ts";
import { Activity, NONE, type ScheduleSink } from "./schedule.ts";
import { TrackedTask } from "./tracked-task.ts";

interface Lock {
  readonly index: number;
  readonly name: string;
  readonly waiters: Set<TrackedTask>;
}

function activityOfState(state: number): number {
  if (state === TaskState.R || state === TaskState["R+"]) return Activity.Ready;
  return state & (TaskState.X | TaskState.Z) ? NONE : Activity.Blocked;
}

export class Tracker implements EventSink {
  readonly #sink: ScheduleSink;
  readonly #tasks: TrackedTask[] = [];
  readonly #byPid = new Map<number, TrackedTask>();
  readonly #locks = new Map<number, Lock>();
  /** By CPU: null if it idles, and absent until its first switch. */
  readonly #running: (TrackedTask | null)[] = [];
  readonly #isRtThrottled: boolean[] = [];
  #startNs: number | undefined;
  #nowNs = 0;

  /** Without `startNs`, the trace starts with its first event. */
  constructor(sink: ScheduleSink, startNs?: number) {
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
    task.name = texts[field];
    return task;
  }

  onEvent(event: TraceEvent): void {
    const { kind, numbers, texts } = event;
    // Linux's CPUs do not quite agree on the time.
    this.#nowNs = Math.max(this.#nowNs, event.timeNs);
    this.#startNs ??= this.#nowNs;
    if (kind === Kind.Switch) this.#onSwitch(event);
    else if (kind === Kind.Fork) this.#newTask(numbers[3]).name = texts[2];
    else if (kind === Kind.Rename) this.#taskOf(numbers[0]).name = texts[2];
    else if (kind === Kind.CpuState) this.#setRtThrottled(numbers[0], numbers[2] === 1);
    else if (kind.fields[0].type === "comm" && numbers[1] !== 0) {
      if (kind.system === "lock") this.#onLockEvent(event, this.#namedTask(event, 0));
      else if (kind.system === "job") this.#onJobEvent(event, this.#namedTask(event, 0));
      else this.#onTaskEvent(event, this.#namedTask(event, 0));
    }
  }

  #onSwitch(event: TraceEvent): void {
    const { cpu, numbers } = event;
    const previous = numbers[1] === 0 ? null : this.#namedTask(event, 0);
    const next = numbers[5] === 0 ? null : this.#namedTask(event, 4);
    const expected = this.#running[cpu];
    // Its leaving was filtered out or lost, so nobody knows how long it ran.
    if (expected && expected !== previous && expected.runsOn(cpu)) expected.forget();
    if (previous) {
      if (expected === undefined) previous.assumeRunning(cpu, this.#startNs ?? 0);
      previous.switchOut(this.#nowNs, cpu, numbers[2], activityOfState(numbers[3]));
    }
    next?.switchIn(this.#nowNs, cpu, numbers[6]);
    this.#running[cpu] = next;
  }

  #onTaskEvent({ kind, numbers }: TraceEvent, task: TrackedTask): void {
    const nowNs = this.#nowNs;
    if (kind === Kind.Wakeup || kind === Kind.WakeupNew) task.wake(nowNs, numbers[3], numbers[2]);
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
    else if (kind === Kind.JobMiss) task.unbegunMisses += numbers[4] - 1;
    else task.finishJob(nowNs, nowNs - numbers[2], numbers[3] || Infinity);
  }

  #onLockEvent({ kind, numbers, texts }: TraceEvent, task: TrackedTask): void {
    const id = numbers[3];
    const lock = this.#locks.get(id) ?? {
      index: this.#locks.size,
      name: texts[2],
      waiters: new Set(),
    };
    this.#locks.set(id, lock);
    if (kind === Kind.LockWait) {
      lock.waiters.add(task);
      const holder = numbers[4] > 0 ? this.#taskOf(numbers[4]).index : NONE;
      task.waitFor(this.#nowNs, lock.index, holder);
    } else if (kind === Kind.LockAcquire) {
      if (lock.waiters.delete(task)) task.waitFor(this.#nowNs, NONE, NONE);
      for (const waiter of lock.waiters) {
        if (waiter.lock === lock.index) waiter.waitFor(this.#nowNs, lock.index, task.index);
        else lock.waiters.delete(waiter);
      }
    }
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
