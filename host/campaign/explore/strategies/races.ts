// Which steps of a finished schedule could have come in the other order, with another outcome.
import { TIME } from "../../../../kernel/interface/steering.ts";

/** What a step has touched. Two steps that do not conflict can be swapped without effect. */
export interface Footprint {
  readonly pid: number;
  readonly isGlobal: boolean;
  readonly isWrite: boolean;
  readonly objects: readonly number[];
}

export interface Step extends Footprint {
  /** Earlier steps of other tasks without which it could not have been taken. */
  readonly causes: readonly number[];
}

export function conflicts(one: Footprint, other: Footprint): boolean {
  if (one.isGlobal || other.isGlobal || one.pid === other.pid) return true;
  return (one.isWrite || other.isWrite) && one.objects.some((id) => other.objects.includes(id));
}

interface Accesses {
  lastWrite: number;
  readsSince: number[];
}

/** The happens-before order of a schedule, built a step at a time, with vector clocks. */
export class History {
  readonly #steps: Step[] = [];
  /** By step, then by column: the latest step of that task that happens before it, or -1. */
  readonly #clocks: number[][] = [];
  readonly #columns = new Map<number, number>([[TIME, 0]]);
  /** By column. */
  readonly #lastSteps: number[] = [];
  readonly #accesses = new Map<number, Accesses>();
  #lastGlobal = -1;

  #columnOf(pid: number): number {
    if (!this.#columns.has(pid)) this.#columns.set(pid, this.#columns.size);
    return this.#columns.get(pid) as number;
  }

  #precedes(earlier: number, later: number): boolean {
    return (this.#clocks[later][this.#columnOf(this.#steps[earlier].pid)] ?? -1) >= earlier;
  }

  /** The latest steps that conflict with this one, which then takes their place. */
  #takeConflicts({ isGlobal, isWrite, objects }: Step, index: number): number[] {
    const found = isGlobal ? [...this.#lastSteps] : [this.#lastGlobal];
    if (isGlobal) this.#lastGlobal = index;
    for (const id of objects) {
      const accesses = this.#accesses.get(id) ?? { lastWrite: -1, readsSince: [] };
      found.push(accesses.lastWrite);
      if (isWrite) for (const read of accesses.readsSince) found.push(read);
      else accesses.readsSince.push(index);
      this.#accesses.set(id, isWrite ? { lastWrite: index, readsSince: [] } : accesses);
    }
    return found.filter((step) => step >= 0);
  }

  /** Adds the next step. Returns the steps that it races with: nothing else orders it after them. */
  add(step: Step): number[] {
    const index = this.#steps.push(step) - 1;
    const column = this.#columnOf(step.pid);
    const previous = this.#lastSteps[column];
    const causes = previous === undefined ? step.causes : [previous, ...step.causes];
    const rivals = this.#takeConflicts(step, index);
    const before = [...causes, ...rivals];
    const clock: number[] = new Array(this.#columns.size).fill(-1);
    for (const earlier of before) {
      this.#clocks[earlier].forEach((seen, at) => {
        if (seen > clock[at]) clock[at] = seen;
      });
    }
    clock[column] = index;
    this.#clocks.push(clock);
    this.#lastSteps[column] = index;
    return rivals.filter(
      (rival) =>
        !causes.includes(rival) &&
        !before.some((other) => other > rival && this.#precedes(rival, other)),
    );
  }

  /** The tasks that could go in place of step `first`, so as to put step `second` before it. */
  reversers(first: number, second: number): number[] {
    const firstSteps = new Map<number, number>();
    const pids: number[] = [];
    for (let index = first + 1; index <= second; index++) {
      const { pid } = this.#steps[index];
      if (firstSteps.has(pid) || (index < second && this.#precedes(first, index))) continue;
      if (![...firstSteps.values()].some((other) => this.#precedes(other, index))) pids.push(pid);
      firstSteps.set(pid, index);
    }
    return pids;
  }
}
