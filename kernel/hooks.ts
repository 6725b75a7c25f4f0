// Where the subsystems above the scheduler learn what happens to tasks, and work put off until
// a step's end. Every hook and every deferred action is called with no lock held.
import { defineGlobals, INT } from "../machine/ram.ts";
import type { BootConfig } from "./interface/config.ts";
import { type Task, task } from "./task.ts";

export const hooks = {
  /** On every worker, before it first acts for a machine. RAM may not be set up yet. */
  attach: [] as ((config: BootConfig) => void)[],
  /** At boot, once the kernel's tables are reset and before there is any process. */
  boot: [] as ((config: BootConfig) => void)[],
  /** At power-off, on a machine that has not faulted. */
  powerOff: [] as (() => void)[],
  /** The task is new, and nobody else can see it yet. The exception: `taskListLock` is held. */
  create: [] as ((t: Task) => void)[],
  /** The task is about to run a new program. */
  exec: [] as ((t: Task) => void)[],
  /** The task is dead and will never run again, but still has its slot. */
  exit: [] as ((t: Task) => void)[],
  /** Its policy or priority was set. */
  priorityChange: [] as ((t: Task) => void)[],
  /** If either task is watched. Either may be 0, for idle, and `previous` may be dead. */
  contextSwitch: [] as ((previous: Task, next: Task) => void)[],
  /** The current task, which is watched, has just asked for CPU time. */
  compute: [] as ((t: Task) => void)[],
  /** If the task is watched. It may have moved on again by now. */
  migration: [] as ((t: Task, fromCpu: number) => void)[],
};

/**
 * Each is asked in turn, with no lock held, to apply a change of affinity by calling `apply`,
 * or to refuse it. Both return 0 or a negated error number.
 */
export const affinityGuards: ((pid: number, cpus: number[], apply: () => number) => number)[] = [];

export const watching = defineGlobals({
  /** One bit for each module that watches every task. `task.watchers` has the others. */
  everyTask: INT,
  /** Whether the locks do, to measure a priority inversion. */
  forLocks: INT,
});

export function isWatched(t: Task): boolean {
  return (task.watchers[t] | watching.everyTask[0] | watching.forLocks[0]) !== 0;
}

export const deferred: (() => void)[] = [];

/** Runs `action` later in this step, on this core. */
export function defer(action: () => void): void {
  deferred.push(action);
}

export function runDeferred(): void {
  for (let index = 0; index < deferred.length; index++) deferred[index]();
  deferred.length = 0;
}
