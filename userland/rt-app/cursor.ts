// Where a thread is in its task's loops, and which timer it is heading for.
import {
  FOR_EVER,
  type PhasePlan,
  type PlanEvent,
  type TaskPlan,
  type TimerEvent,
} from "./plan.ts";

/** A period of 0 is how rt-app's users turn a timer off. */
export function isPeriodic(event: PlanEvent): event is TimerEvent {
  return event.kind === "timer" && event.periodNs > 0;
}

function hasMore(done: number, loops: number): boolean {
  return loops === FOR_EVER || done < loops;
}

export class Cursor {
  /** Of the task. */
  loop = 0;
  /** Of the phase. */
  iteration = 0;
  /** The index of the next event. */
  event = 0;
  #phase = 0;
  readonly #task: TaskPlan;

  constructor(task: TaskPlan) {
    this.#task = task;
  }

  get phase(): PhasePlan {
    return this.#task.phases[this.#phase];
  }

  get isDone(): boolean {
    return !hasMore(this.loop, this.#task.loops);
  }

  nextIteration(): void {
    this.event = 0;
    if (hasMore(++this.iteration, this.phase.loops)) return;
    this.iteration = 0;
    this.#phase = (this.#phase + 1) % this.#task.phases.length;
    if (this.#phase === 0) this.loop++;
  }

  /** The next periodic timer that the thread will reach, if there is one. */
  upcomingTimer(): TimerEvent | undefined {
    const { phases, loops } = this.#task;
    const { events } = this.phase;
    for (let index = this.event; index < events.length; index++) {
      const event = events[index];
      if (isPeriodic(event)) return event;
    }
    const repeats = hasMore(this.iteration + 1, this.phase.loops);
    const end = hasMore(this.loop + 1, loops) ? this.#phase + phases.length + 1 : phases.length;
    for (let index = this.#phase + (repeats ? 0 : 1); index < end; index++) {
      const phase = phases[index % phases.length];
      const timer = phase.events.find(isPeriodic);
      if (timer || phase.loops === FOR_EVER) return timer;
    }
    return undefined;
  }

  /** In this iteration, or in later phases of this loop. */
  get hasEventsLeft(): boolean {
    return this.event < this.phase.events.length || this.#phase + 1 < this.#task.phases.length;
  }
}
