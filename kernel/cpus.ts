// What the kernel knows of each CPU, apart from its run queue and its timers.
import { core } from "../machine/core.ts";
import { defineGlobals, definePerCpu, FLOAT, INT, perCpu } from "../machine/ram.ts";
import type { Task } from "./task.ts";

export const cpuState = definePerCpu({
  /** Written by the CPU itself, under its run queue's lock. */
  current: INT,
  /** Written under `taskListLock` and the CPU's run-queue lock. */
  isOffline: INT,
  /** Written under `taskListLock`: the CPUs of its partition, offline ones included. */
  partitionLow: INT,
  partitionHigh: INT,
  speed: FLOAT,
  /** The CPU's own. */
  timerInterrupts: FLOAT,
  /** The work that was added to the current task's, to make it take whole nanoseconds. */
  roundedUpNs: FLOAT,
  /** Guarded by its run queue's lock. */
  ipis: FLOAT,
});

/** Written under `taskListLock`. */
export const topology = defineGlobals({
  onlineLow: INT,
  onlineHigh: INT,
  isolatedLow: INT,
  isolatedHigh: INT,
});

export function currentTask(): Task {
  return cpuState.current[perCpu(core.cpu)];
}

/** How long `cpu` takes for this work, rounded up to a whole nanosecond. */
export function timeForWorkNs(cpu: number, workNs: number): number {
  const speed = cpuState.speed[perCpu(cpu)];
  // The margin keeps a quotient that should be whole from being rounded up.
  return Math.max(Math.ceil((speed === 1 ? workNs : workNs / speed) - 1e-3), 0);
}
