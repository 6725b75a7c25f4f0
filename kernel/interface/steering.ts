// The one interface through which a schedule is chosen. This file touches no RAM.

/** How an exploration or a replay runs the machine. */
export interface Steering {
  /** Takes the steps as `rtemu run` would, and only counts and logs them. */
  readonly isPlain: boolean;
  readonly liftsPriorities: boolean;
  /** For how long, in all, time may pass while a running task is kept at a gate. */
  readonly jitterNs: number;
  readonly maxSteps: number;
  /** Where the schedule leaves the usual one, in order. A `Chooser` takes their place. */
  readonly deviations: readonly Deviation[];
}

/** `decision` counts the choice points that had more than one move, from 0. */
export type Deviation = readonly [decision: number, pid: number];

export const MoveKind = {
  /** A step that no other task can tell the order of. */
  Local: 0,
  Read: 1,
  Write: 2,
  /** A step that may affect any task, such as a signal or the end of a process. */
  Global: 3,
  /** Lets the next timer fire or the next computation end. Its pid is `TIME`. */
  Pass: 4,
  /** Wakes one of several equals whose timers expire together. */
  Wake: 5,
  /** Gives a task that was preempted near the end of a computation its CPU back. */
  Resume: 6,
} as const;

/** In the log: a call, one that will not wait, going on after one, or waking ahead of equals. */
export const StepKind = { Call: 0, Try: 1, GoOn: 2, Wake: 3 } as const;

export const TIME = 0;
/** Stands for the list of tasks among the ids of locks and variables. */
export const TASK_LIST = -1;
/** As the system call of a task's first step. */
export const START = 0;

/** Something that could happen next. A task has at most one. */
export class Move {
  pid = 0;
  kind: number = MoveKind.Local;
  call = 0;
  site = 0;
  /** What it reads or writes, or 0. A wait on a condition variable has its mutex as well. */
  object = 0;
  secondObject = 0;
  /** The thread whose end it has waited for, or 0. */
  joinedPid = 0;
  holdsLock = false;
  /** Whether it would begin another iteration of a loop that polls, though nothing has changed. */
  isSpinning = false;
  /** How much of the jitter it uses. */
  delayNs = 0;
}

/** A point between two steps. The kernel reuses it and its moves. */
export class ChoicePoint {
  /** The first `count` of these are on offer. */
  readonly moves: Move[] = [];
  count = 0;
  /** The index of the move that is made unless a schedule says otherwise. */
  usual = 0;
  /** See `Deviation`. */
  decision = 0;
  /** Until the next timer or end of a computation. */
  quietNs = 0;
  /** A hash of which tasks are on which run queue, in what order, and which of them compute. */
  queues = 0;
  /** Whether some task's priority or computation keeps another from its CPU. */
  isContended = false;

  /** The index of a task's move, or -1. */
  indexOf(pid: number): number {
    for (let index = 0; index < this.count; index++)
      if (this.moves[index].pid === pid) return index;
    return -1;
  }
}

export interface Chooser {
  /** Returns the index of a move. It is asked even if there is only one. */
  choose(point: ChoicePoint): number;
}
