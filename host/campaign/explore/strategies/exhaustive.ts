// A depth-first search of all schedules, less those that differ only in the order of steps that do
// not conflict: dynamic partial-order reduction, with source sets and sleep sets.
import {
  type ChoicePoint,
  type Chooser,
  type Move,
  MoveKind,
  TIME,
} from "../../../../kernel/interface/steering.ts";
import { conflicts, type Footprint, History, type Step } from "./races.ts";

/** Further steps of a schedule are taken in the usual order. */
const MAX_DEPTH = 20_000;

/** A choice point on the path that is being searched. */
interface Branch {
  pid: number;
  /** The moves that are yet to be tried here, and those that have been. */
  readonly untried: number[];
  readonly tried: Footprint[];
}

/** How far the search has come. Plain JSON. */
export interface Frontier {
  path: Branch[];
  isDone: boolean;
  /**
   * Whether tasks have been seen to keep each other from a CPU. From then on, a step that changes
   * a run queue conflicts with every other.
   */
  isContended: boolean;
  /** The bounds that have left something out. */
  hasCutSpin: boolean;
  hasCutDepth: boolean;
}

export function startFrontier(): Frontier {
  return { path: [], isDone: false, isContended: false, hasCutSpin: false, hasCutDepth: false };
}

/** A step of the present schedule, with what else could have been done. */
interface Visit extends Step {
  isGlobal: boolean;
  readonly offered: readonly number[];
  /** Those on offer that do not spin. */
  readonly eligible: readonly number[];
  /** Moves that lead only to what has been searched. */
  readonly asleep: readonly Footprint[];
  readonly queues: number;
  readonly quietNs: number;
}

/** One schedule of the search: it follows the frontier's path, and extends it. */
export class Descent implements Chooser {
  /** Whether the path could not be followed, so the workload is not deterministic. */
  isLost = false;
  readonly #frontier: Frontier;
  readonly #jitterNs: number;
  readonly #firstNewStep: number;
  readonly #visits: Visit[] = [];
  /** By pid: its latest step, and the step after which its next came on offer. */
  readonly #lastSteps = new Map<number, number>();
  readonly #enablers = new Map<number, number>();
  #isRecording = true;
  #seesContention = false;

  constructor(frontier: Frontier, jitterNs: number) {
    this.#frontier = frontier;
    this.#jitterNs = jitterNs;
    this.#firstNewStep = Math.max(frontier.path.length - 1, 0);
  }

  /** Has a move tried at an earlier choice point, unless that is arranged for. */
  #require(depth: number, pid: number): void {
    if (this.#isCovered(depth, pid)) return;
    if (this.#visits[depth].eligible.includes(pid)) this.#frontier.path[depth].untried.push(pid);
    else this.#frontier.hasCutSpin = true;
  }

  #isCovered(depth: number, pid: number): boolean {
    const branch = this.#frontier.path[depth];
    const isIts = (other: Footprint): boolean => other.pid === pid;
    return (
      branch.pid === pid ||
      branch.untried.includes(pid) ||
      branch.tried.some(isIts) ||
      this.#visits[depth].asleep.some(isIts)
    );
  }

  /** Only the next choice point shows all that a step has done. Returns who is still asleep. */
  #closeLastStep(offered: readonly number[], queues: number, quietNs: number): Footprint[] {
    const depth = this.#visits.length - 1;
    if (depth < 0) return [];
    const last = this.#visits[depth];
    if (this.#frontier.isContended && queues !== last.queues) last.isGlobal = true;
    for (const pid of last.offered) if (!offered.includes(pid)) this.#require(depth, pid);
    // The step has cancelled a timer, which could have fired first.
    if (quietNs > last.quietNs && last.offered.includes(TIME)) this.#require(depth, TIME);
    for (const pid of offered) {
      if (pid !== TIME && !last.offered.includes(pid)) this.#enablers.set(pid, depth);
    }
    const asleep = [...last.asleep, ...this.#frontier.path[depth].tried];
    return asleep.filter((other) => !conflicts(other, last));
  }

  #causesOf({ pid, joinedPid }: Move): number[] {
    const joined = joinedPid === 0 ? undefined : this.#lastSteps.get(joinedPid);
    return [this.#enablers.get(pid), joined].filter((step) => step !== undefined);
  }

  /** Returns whether there is a move that leads anywhere new. */
  #extendPath(
    point: ChoicePoint,
    eligible: readonly number[],
    asleep: readonly Footprint[],
  ): boolean {
    const awake = eligible.filter((pid) => !asleep.some((other) => other.pid === pid));
    if (awake.length === 0) return false;
    const usualPid = point.moves[point.usual].pid;
    const pid = awake.includes(usualPid) ? usualPid : awake[0];
    // Such moves need not ever be made, so no race would lead to them.
    const untried = awake.filter(
      (other) => other !== pid && point.moves[point.indexOf(other)].kind > MoveKind.Pass,
    );
    this.#frontier.path.push({ pid, untried, tried: [] });
    return true;
  }

  /** Returns the index of the move, or -1 if the rest of the schedule is of no interest. */
  #visit(point: ChoicePoint): number {
    const { queues, usual, quietNs } = point;
    const moves = point.moves.slice(0, point.count);
    const offered = moves.map(({ pid }) => pid);
    const busy = moves.filter(({ isSpinning }) => !isSpinning).map(({ pid }) => pid);
    const eligible = busy.length > 0 ? busy : [offered[usual]];
    const asleep = this.#closeLastStep(offered, queues, quietNs);
    const { path } = this.#frontier;
    const depth = this.#visits.length;
    if (depth === MAX_DEPTH) this.#frontier.hasCutDepth = true;
    if (depth === MAX_DEPTH) return -1;
    if (depth === path.length && !this.#extendPath(point, eligible, asleep)) return -1;
    const index = offered.indexOf(path[depth].pid);
    this.isLost = index < 0;
    if (this.isLost) return -1;
    const { pid, kind, object, secondObject } = moves[index];
    this.#visits.push({
      pid,
      isGlobal: kind >= MoveKind.Global,
      isWrite: kind === MoveKind.Write,
      objects: kind === MoveKind.Local ? [] : [object, secondObject].filter((id) => id !== 0),
      causes: this.#causesOf(moves[index]),
      offered,
      eligible,
      asleep,
      queues,
      quietNs,
    });
    this.#lastSteps.set(pid, depth);
    return index;
  }

  choose(point: ChoicePoint): number {
    if (point.isContended) this.#seesContention = true;
    const index = this.#isRecording ? this.#visit(point) : -1;
    this.#isRecording = index >= 0;
    return index >= 0 ? index : point.usual;
  }

  #reverse(first: number, reversers: readonly number[]): void {
    const { offered, eligible } = this.#visits[first];
    if (reversers.some((pid) => this.#isCovered(first, pid))) return;
    const pid =
      reversers.find((other) => eligible.includes(other)) ??
      reversers.find((other) => offered.includes(other));
    if (pid !== undefined) this.#require(first, pid);
    // The task could not run there. Another one's step may be what lets it.
    else if (reversers[0] !== TIME) for (const other of offered) this.#require(first, other);
  }

  #requireReversals(): void {
    const history = new History();
    this.#visits.forEach((visit, second) => {
      const rivals = history.add(visit);
      // No task that has a CPU to itself can be held up for so long.
      const isLongWait = visit.pid === TIME && visit.quietNs > this.#jitterNs;
      if (second < this.#firstNewStep || (isLongWait && !this.#frontier.isContended)) return;
      for (const first of rivals) this.#reverse(first, history.reversers(first, second));
    });
  }

  #backtrack(): void {
    const { path } = this.#frontier;
    while (path.length > 0 && path[path.length - 1].untried.length === 0) path.pop();
    this.#frontier.isDone = path.length === 0;
    if (path.length === 0) return;
    const branch = path[path.length - 1];
    const { pid, isGlobal, isWrite, objects } = this.#visits[path.length - 1];
    branch.tried.push({ pid, isGlobal, isWrite, objects });
    branch.pid = branch.untried.shift() as number;
  }

  /** Call after the run. Moves the frontier on to the next schedule. */
  finish(): void {
    const frontier = this.#frontier;
    this.isLost ||= this.#visits.length < frontier.path.length;
    if (this.isLost) return;
    if (this.#seesContention && !frontier.isContended) {
      Object.assign(frontier, startFrontier(), { isContended: true });
      return;
    }
    if (this.#isRecording) this.#closeLastStep([], -1, Infinity);
    this.#requireReversals();
    this.#backtrack();
  }
}
