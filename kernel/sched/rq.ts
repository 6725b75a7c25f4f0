// Each CPU's run queue as all classes see it, and the locks that guard tasks' scheduling state.
import { maskHas } from "../../machine/cpu-mask.ts";
import { definePerCpu, FLOAT, INT } from "../../machine/ram.ts";
import { relax } from "../../machine/worker.ts";
import { acquire, assertHeld, definePerCpuLocks, Level, lockOfCpu, release } from "../spinlock.ts";
import { IN_TRANSIT, type Task, task } from "../task.ts";

/** Guarded by the run queue's lock. Balancing peeks without it, and checks again under it. */
export const rq = definePerCpu({
  /** The task that should be running. A reschedule is pending if it is not. */
  top: INT,
  /** Queued tasks that may also run elsewhere. */
  migratoryTasks: INT,
  /** Whether a migratory task is waiting. */
  isOverloaded: INT,
  /** Whether the next reschedule should look for better tasks, or for better CPUs. */
  shouldPull: INT,
  shouldPush: INT,
  /** Whether its real-time tasks have used up this period's share. */
  isRtThrottled: INT,
  /** Tasks on this CPU, runnable or not, that may do something beyond it. */
  globalTasks: INT,
  topRank: FLOAT,
  /** While overloaded: the rank of the best waiting task. */
  waitingRank: FLOAT,
  /** Up to when the current task's CPU time has been counted. */
  accountedToNs: FLOAT,
  idleNs: FLOAT,
  contextSwitches: FLOAT,
});

const runQueueLocks = definePerCpuLocks("rq", Level.RunQueue);

export function lockRq(cpu: number): void {
  acquire(lockOfCpu(runQueueLocks, cpu));
}

export function unlockRq(cpu: number): void {
  release(lockOfCpu(runQueueLocks, cpu));
}

export function assertRqLocked(cpu: number): void {
  assertHeld(lockOfCpu(runQueueLocks, cpu));
}

/** Locks the run queue that the task belongs to, and returns its CPU. */
export function lockTask(t: Task): number {
  for (let spins = 0; ; relax(spins++)) {
    const cpu = task.cpu[t];
    if (cpu === IN_TRANSIT) continue;
    lockRq(cpu);
    if (task.cpu[t] === cpu) return cpu;
    unlockRq(cpu);
  }
}

export function isAllowed(t: Task, cpu: number): boolean {
  return maskHas(task.allowedLow[t], task.allowedHigh[t], cpu);
}
