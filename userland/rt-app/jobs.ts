// A thread's waits for timers, and the jobs between them. A job is released by one timer, and its
// deadline is the expiry of the next, so it misses just when rt-app logs a negative slack.
import type { Operation } from "../call.ts";
import { finishJob, now, sleepUntil, startJob } from "../lib/time.ts";
import { type Cursor, isPeriodic } from "./cursor.ts";
import {
  FOR_EVER,
  isEndless,
  type LogRow,
  type Plan,
  type TaskPlan,
  type TimerEvent,
} from "./plan.ts";
import { Registry, type Resources } from "./resources.ts";
import { OwnTimer, type Timer } from "./timers.ts";

export class Jobs {
  readonly #plan: Plan;
  readonly #task: TaskPlan;
  readonly #cursor: Cursor;
  readonly #timers: Registry<Timer>;
  #originNs = 0;

  constructor(plan: Plan, task: TaskPlan, cursor: Cursor, { timers }: Resources) {
    this.#plan = plan;
    this.#task = task;
    this.#cursor = cursor;
    this.#timers = new Registry<Timer>((name) => timers.get(name) ?? new OwnTimer());
  }

  /** Sleeps until the thread's start. A thread that begins with a timer has no job before it. */
  awaitStart(originNs: number): Operation<unknown> {
    this.#originNs = originNs;
    const next = this.#cursor.isDone ? undefined : this.#cursor.upcomingTimer();
    const hasJob = next !== undefined && next !== this.#cursor.phase.events[0];
    return hasJob ? this.#release(originNs, next) : sleepUntil(originNs);
  }

  *awaitTimer(event: TimerEvent, row: LogRow): Operation {
    const timer = this.#timers.get(event.name);
    const expiryNs = yield* timer.advance(this.#originNs, event.periodNs);
    const arrivalNs = yield* now();
    const isLate = arrivalNs >= expiryNs;
    const rebases = isLate && !this.#isAbsolute(event);
    if (rebases) yield* timer.rebase(arrivalNs);
    const releaseNs = rebases ? arrivalNs : expiryNs;
    yield* isPeriodic(event) ? this.#nextJob(event, releaseNs) : sleepUntil(releaseNs);
    if (!this.#plan.hasLog) return;
    row.configuredPeriodNs += event.periodNs;
    row.slackNs = expiryNs - arrivalNs + (this.#plan.sumsSlack ? row.slackNs : 0);
    row.wakeLatencyNs = isLate ? 0 : row.wakeLatencyNs + (yield* now()) - expiryNs;
  }

  #isAbsolute({ name }: TimerEvent): boolean {
    return this.#plan.absoluteTimers.includes(name);
  }

  *#nextJob(passed: TimerEvent, releaseNs: number): Operation<unknown> {
    const cursor = this.#cursor;
    const next = cursor.upcomingTimer();
    if (next) return yield* this.#release(releaseNs, next);
    // Where the timer comes before the work, the last job follows the last timer.
    const leadsWork = passed === cursor.phase.events[0] && cursor.hasEventsLeft;
    if (leadsWork && !isEndless(this.#task)) return yield* startJob(releaseNs, passed.periodNs);
    yield* finishJob();
    return yield* sleepUntil(releaseNs);
  }

  #release(releaseNs: number, next: TimerEvent): Operation<unknown> {
    const { name, periodNs } = next;
    const deadlineNs = this.#timers.get(name).expectedExpiryNs(this.#originNs, periodNs, releaseNs);
    const { loops, phases } = this.#task;
    const isSteady =
      this.#cursor.phase.loops === FOR_EVER || (loops === FOR_EVER && phases.length === 1);
    // Only a timer that keeps its grid owes the jobs that a late thread never gets to.
    const gridNs = isSteady && this.#isAbsolute(next) ? periodNs : 0;
    return startJob(releaseNs, Math.max(deadlineNs - releaseNs, 1), gridNs);
  }
}
