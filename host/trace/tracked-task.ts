// One task, as far as the events so far tell. Every change ends a span and begins the next.
import { Prio } from "../../kernel/interface/events.ts";
import { TaskState } from "./events.ts";
import { Activity, NONE, type ScheduleSink, type TaskFacts } from "./schedule.ts";

/** A task that starves for hours misses more deadlines than are worth a mark each. */
const MAX_UNFINISHED_JOBS = 10_000;

function activityOfState(state: number): number {
  if (state === TaskState.R || state === TaskState["R+"]) return Activity.Ready;
  return state & (TaskState.X | TaskState.Z) ? NONE : Activity.Blocked;
}

export class TrackedTask {
  readonly index: number;
  cpu = NONE;
  prio: number = Prio.Nice0;

  readonly #sink: ScheduleSink;
  readonly #pid: number;
  /** By CPU. */
  readonly #isRtThrottled: readonly boolean[];
  /** Running, ready, blocked or `NONE`. A span may be more specific. */
  #activity = NONE;
  #sinceNs = 0;
  #name = "";
  #lock = NONE;
  #holder = NONE;
  #isLockWait = false;
  #isThrottled = false;
  #hasSpans = false;
  #exitNs = Infinity;
  /** Of the jobs that follow the open one, if they are late too. */
  #abandonedPeriodNs = 0;
  #unbegunMisses = 0;
  /** Its own priority, while it has a higher one. */
  #basePrio: number | undefined;
  #lastRunCpu = NONE;
  /** When it left its CPU as R+. If it migrates at that very time, it was not preempted. */
  #forcedOutNs: number | undefined;
  #openJob: { number: number; releaseNs: number; deadlineNs: number } | undefined;
  readonly #counts = { preemptions: 0, migrations: 0, throttles: 0 };

  constructor(sink: ScheduleSink, index: number, pid: number, isRtThrottled: readonly boolean[]) {
    this.#sink = sink;
    this.index = index;
    this.#pid = pid;
    this.#isRtThrottled = isRtThrottled;
    this.rename("<...>");
  }

  rename(name: string): void {
    if (name !== this.#name) this.#sink.onTaskName?.(this.index, this.#pid, name);
    this.#name = name;
  }

  #shownActivity(): number {
    if (this.#activity === Activity.Blocked) {
      if (this.#isLockWait && !this.#isThrottled) return Activity.WaitingForLock;
      if (this.#isThrottled) return Activity.Throttled;
    }
    const isRealTime = this.prio >= 0 && this.prio <= Prio.LastRealTime;
    const isHeldBack = isRealTime && this.#isRtThrottled[this.cpu];
    return this.#activity === Activity.Ready && isHeldBack ? Activity.Throttled : this.#activity;
  }

  endSpan(nowNs: number): void {
    if (this.#activity !== NONE && nowNs > this.#sinceNs) {
      this.#hasSpans = true;
      this.#sink.onSpan({
        task: this.index,
        activity: this.#shownActivity(),
        startNs: this.#sinceNs,
        endNs: nowNs,
        cpu: this.cpu,
        prio: this.prio,
        isBoosted: this.#basePrio !== undefined,
        lock: this.#lock,
        holder: this.#holder,
      });
    }
    this.#sinceNs = nowNs;
  }

  get hasPast(): boolean {
    return this.#hasSpans || this.#exitNs < Infinity;
  }

  runsOn(cpu: number): boolean {
    return this.#activity === Activity.Running && this.cpu === cpu;
  }

  forget(): void {
    this.#activity = NONE;
  }

  /** For the first task that is seen to leave a CPU. */
  assumeRunning(cpu: number, traceStartNs: number): void {
    if (this.#activity !== NONE) return;
    this.#activity = Activity.Running;
    this.#sinceNs = traceStartNs;
    this.cpu = cpu;
  }

  switchIn(nowNs: number, cpu: number, prio: number): void {
    if (this.#activity === Activity.Running) this.forget();
    this.endSpan(nowNs);
    if (this.#lastRunCpu !== NONE && this.#lastRunCpu !== cpu) this.#counts.migrations++;
    this.#activity = Activity.Running;
    this.#isThrottled = false;
    this.#lastRunCpu = cpu;
    this.cpu = cpu;
    this.prio = prio;
  }

  switchOut(nowNs: number, cpu: number, prio: number, state: number): void {
    const activity = activityOfState(state);
    // A change of priority has no event of its own.
    this.prio = prio;
    this.endSpan(nowNs);
    if (activity === Activity.Ready) this.#counts.preemptions++;
    this.#forcedOutNs = state === TaskState["R+"] ? nowNs : undefined;
    this.#activity = this.#exitNs <= nowNs ? NONE : activity;
    this.#lastRunCpu = cpu;
    this.cpu = cpu;
  }

  wake(nowNs: number, cpu: number, prio: number): void {
    if (this.#activity !== Activity.Running) {
      this.endSpan(nowNs);
      this.#activity = Activity.Ready;
      this.cpu = cpu;
      this.prio = prio;
    }
    this.#isThrottled = false;
  }

  migrate(nowNs: number, fromCpu: number, toCpu: number): void {
    if (this.#activity === Activity.Running) this.forget();
    if (this.#activity === Activity.Ready) this.endSpan(nowNs);
    if (this.#forcedOutNs === nowNs) this.#counts.preemptions--;
    this.#forcedOutNs = undefined;
    this.cpu = toCpu;
    // Where a new task is first placed is not worth a mark.
    if (this.#hasSpans) this.#sink.onMigration({ task: this.index, timeNs: nowNs, fromCpu, toCpu });
  }

  boost(nowNs: number, oldPrio: number, newPrio: number): void {
    this.prio = oldPrio;
    this.endSpan(nowNs);
    const basePrio = this.#basePrio ?? oldPrio;
    this.#basePrio = newPrio < basePrio ? basePrio : undefined;
    this.prio = newPrio;
  }

  waitFor(nowNs: number, lock: number, holder: number, isLock: boolean): void {
    if (lock === this.#lock && holder === this.#holder) return;
    this.endSpan(nowNs);
    this.#lock = lock;
    this.#holder = holder;
    this.#isLockWait = isLock;
  }

  hold(nowNs: number): void {
    if (this.#activity === Activity.Running) return;
    this.endSpan(nowNs);
    this.#activity = Activity.Blocked;
  }

  throttle(nowNs: number): void {
    this.hold(nowNs);
    this.#isThrottled = true;
    this.#counts.throttles++;
  }

  replenish(nowNs: number): void {
    if (this.#isThrottled) this.endSpan(nowNs);
    this.#isThrottled = false;
  }

  releaseJob(number: number, releaseNs: number, deadlineNs: number): void {
    this.#openJob = { number, releaseNs, deadlineNs };
  }

  /** Goes by the release and the response time, which are exact even where timestamps are not. */
  finishJob(nowNs: number, responseNs: number, deadlineNs: number): void {
    const { number, releaseNs } = this.#openJob ?? { number: NONE, releaseNs: nowNs - responseNs };
    this.#closeJob(number, releaseNs, releaseNs + responseNs, deadlineNs, true);
  }

  abandonJobs(periodNs: number): void {
    this.#abandonedPeriodNs = periodNs;
  }

  #closeJob(
    number: number,
    releaseNs: number,
    endNs: number,
    deadlineNs: number,
    isFinished: boolean,
  ): void {
    const { index: task, cpu } = this;
    this.#sink.onJob({ task, number, releaseNs, endNs, deadlineNs, isFinished, cpu });
    this.#openJob = undefined;
  }

  /** On Linux, a task runs on a little after its exit event. */
  exit(nowNs: number): void {
    this.#exitNs = nowNs;
    this.endSpan(nowNs);
    if (this.#activity !== Activity.Running) this.forget();
  }

  end(nowNs: number): void {
    this.endSpan(nowNs);
    if (!this.#openJob) return;
    const { number, releaseNs, deadlineNs } = this.#openJob;
    const endNs = Math.min(nowNs, this.#exitNs);
    const periodNs = this.#abandonedPeriodNs;
    const count = periodNs > 0 ? Math.max(Math.ceil((endNs - deadlineNs) / periodNs), 1) : 1;
    this.#unbegunMisses = Math.max(count - MAX_UNFINISHED_JOBS, 0);
    for (let later = 0; later < count - this.#unbegunMisses; later++) {
      const laterNs = later * periodNs;
      this.#closeJob(number + later, releaseNs + laterNs, endNs, deadlineNs + laterNs, false);
    }
  }

  facts(): TaskFacts {
    return {
      pid: this.#pid,
      name: this.#name,
      ...this.#counts,
      hasExited: this.#exitNs < Infinity,
      unbegunMisses: this.#unbegunMisses,
    };
  }
}
