import type { Task } from "../task.ts";

/**
 * A scheduling policy. A class keeps each CPU's runnable tasks in the order in which they should
 * run, the running one included. So to preempt is to enqueue ahead of it, and only the core
 * scheduler switches. Every hook is called under the lock of `cpu`'s run queue.
 */
export interface SchedClass {
  /** The task is about to become runnable. Returns a `Blocked` that keeps it back, or 0. */
  wake(cpu: number, t: Task): number;
  /** The best of its allowed CPUs for a migratory task. Reads other run queues without locks. */
  selectCpu(cpu: number, t: Task): number;
  /** `atHead` puts it before its equals instead of after them. */
  enqueue(cpu: number, t: Task, atHead: boolean): void;
  dequeue(cpu: number, t: Task): void;
  /** The task that should run, or 0. */
  first(cpu: number): Task;
  /** The one that should run after `t`, or 0. */
  after(cpu: number, t: Task): Task;
  charge(cpu: number, t: Task, ranNs: number): void;
  /** How long the running task may go on before `expire`, or Infinity. */
  sliceLeftNs(cpu: number, t: Task): number;
  /** The slice has run out. Reorders the queue, or returns a `Blocked` for the task. */
  expire(cpu: number, t: Task): number;
  /** Likewise, for `sched_yield`. */
  yield(cpu: number, t: Task): number;
}

/** Indexes into the table of classes, from the most urgent. */
export const ClassId = { Deadline: 0, RealTime: 1, Fair: 2 } as const;
