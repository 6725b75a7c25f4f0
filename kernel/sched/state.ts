// Making tasks runnable or not, and moving them between run queues.
//
// No core ever holds two run-queue locks. A task that moves is `IN_TRANSIT` between releasing one
// and taking the other, and `lockTask` waits for it. So the functions here that may move a task
// take the CPU whose lock is held, and return the CPU whose lock is held afterwards.

import { core } from "../../machine/core.ts";
import { firstOfMask } from "../../machine/cpu-mask.ts";
import { perCpu } from "../../machine/ram.ts";
import { defer, hooks, isWatched } from "../hooks.ts";
import { moveTimer } from "../hrtimer.ts";
import { Blocked, Event } from "../interface/events.ts";
import { traceJobRelease } from "../jobs.ts";
import { assert } from "../panic.ts";
import { IN_TRANSIT, type Task, task } from "../task.ts";
import { TaskTimer, timer, timerOfTask } from "../timer-queue.ts";
import { isTraced, trace } from "../trace.ts";
import { countAsGlobal, updateAllowed, updateLocality } from "./allowed.ts";
import { fair } from "./fair.ts";
import { account, classOf, dequeueTask, enqueueTask, queueChanged } from "./queue.ts";
import { isAllowed, lockRq, lockTask, rq, unlockRq } from "./rq.ts";

export function traceState(cpu: number, t: Task): void {
  if (isTraced(Event.State)) trace(Event.State, task.pid[t], task.blockedBy[t], task.rank[t], cpu);
}

/** Ends a stretch of being ready but not running. */
export function stopWaiting(t: Task): void {
  const waitedNs = core.nowNs - task.readySinceNs[t];
  if (waitedNs <= 0) return;
  task.waitNs[t] += waitedNs;
  if (waitedNs > task.longestWaitNs[t]) task.longestWaitNs[t] = waitedNs;
}

function deferMigrationHooks(t: Task, fromCpu: number): void {
  const generation = task.generation[t];
  defer(() => {
    for (const hook of hooks.migration) if (task.generation[t] === generation) hook(t, fromCpu);
  });
}

/** Hands a task that is neither queued nor running to another CPU. */
function changeCpu(fromCpu: number, t: Task, toCpu: number): number {
  assert(!task.isOnCpu[t], "a running task changes CPU");
  if (isTraced(Event.Migrate)) trace(Event.Migrate, task.pid[t], task.prio[t], fromCpu, toCpu);
  task.vruntimeNs[t] -= fair.minVruntimeNs[perCpu(fromCpu)];
  countAsGlobal(fromCpu, t, false);
  task.cpu[t] = IN_TRANSIT;
  unlockRq(fromCpu);
  lockRq(toCpu);
  task.cpu[t] = toCpu;
  account(toCpu);
  task.vruntimeNs[t] += fair.minVruntimeNs[perCpu(toCpu)];
  updateLocality(toCpu, t);
  if (isWatched(t)) deferMigrationHooks(t, fromCpu);
  return toCpu;
}

/** Queues a runnable task, or moves it, to `toCpu`. */
function activateOn(lockedCpu: number, t: Task, toCpu: number): number {
  const cpu = toCpu === lockedCpu ? lockedCpu : changeCpu(lockedCpu, t, toCpu);
  enqueueTask(cpu, t, false);
  // On `live`, the reason for choosing this CPU may be gone by now.
  if (core.isLive && task.isMigratory[t] && rq.topRank[perCpu(cpu)] <= task.rank[t]) {
    rq.shouldPush[perCpu(cpu)] = 1;
  }
  return cpu;
}

function chooseCpu(cpu: number, t: Task): number {
  if (task.isOnCpu[t]) return cpu;
  if (task.isMigratory[t]) return classOf(t).selectCpu(cpu, t);
  if (isAllowed(t, cpu)) return cpu;
  if ((task.allowedLow[t] | task.allowedHigh[t]) !== 0) {
    return firstOfMask(task.allowedLow[t], task.allowedHigh[t]);
  }
  task.blockedBy[t] = Blocked.Moving;
  updateAllowed(cpu, t, true);
  task.blockedBy[t] = 0;
  return chooseCpu(cpu, t);
}

export function addBlock(cpu: number, t: Task, hold: number): void {
  const wasRunnable = task.blockedBy[t] === 0;
  task.blockedBy[t] |= hold;
  traceState(cpu, t);
  if (!wasRunnable) return;
  if (isTraced(Event.Dequeue) && !task.isOnCpu[t]) trace(Event.Dequeue, task.pid[t], hold);
  account(cpu);
  stopWaiting(t);
  task.readySinceNs[t] = Infinity;
  dequeueTask(cpu, t);
  queueChanged(cpu);
}

export function removeBlock(lockedCpu: number, t: Task, hold: number): number {
  let cpu = lockedCpu;
  const oldHolds = task.blockedBy[t];
  if ((oldHolds & hold) === 0) return cpu;
  let holds = oldHolds & ~hold;
  let wakes = oldHolds !== Blocked.Moving && (holds & ~Blocked.Moving) === 0;
  account(cpu);
  // A replenished deadline task has had its server set already.
  if (wakes && hold !== Blocked.Depleted) {
    const keptBack = classOf(t).wake(cpu, t);
    holds |= keptBack;
    wakes = keptBack === 0;
  }
  task.blockedBy[t] = holds;
  if (holds === 0) {
    if (!task.isOnCpu[t]) task.readySinceNs[t] = core.nowNs;
    cpu = activateOn(cpu, t, chooseCpu(cpu, t));
  }
  if (wakes && isTraced(Event.JobRelease)) traceJobRelease(t);
  if (wakes && isTraced(Event.Wakeup)) {
    trace(Event.Wakeup, task.pid[t], task.prio[t], cpu, task.lastCpu[t] < 0 ? 1 : 0);
  }
  traceState(cpu, t);
  if (holds === 0) queueChanged(cpu);
  return cpu;
}

export function blockTask(t: Task, hold: number): void {
  const cpu = lockTask(t);
  addBlock(cpu, t, hold);
  unlockRq(cpu);
}

export function unblockTask(t: Task, hold: number): void {
  unlockRq(removeBlock(lockTask(t), t, hold));
}

/** Ends an interruptible sleep, if the task is in one. */
export function wakeTask(t: Task): void {
  unblockTask(t, Blocked.Sleeping);
}

/** Moves a task that is ready, but not running, to another of its CPUs. */
export function migrateReady(fromCpu: number, t: Task, toCpu: number): number {
  account(fromCpu);
  dequeueTask(fromCpu, t);
  queueChanged(fromCpu);
  const cpu = activateOn(fromCpu, t, toCpu);
  queueChanged(cpu);
  return cpu;
}

/** Its local timers go along: left behind, they would wake it from a CPU that runs ahead. */
function moveSleeper(fromCpu: number, t: Task, toCpu: number): number {
  const cpu = changeCpu(fromCpu, t, toCpu);
  for (const index of Object.values(TaskTimer)) {
    if (timer.isLocal[timerOfTask(t, index)]) moveTimer(timerOfTask(t, index), cpu);
  }
  return cpu;
}

/** Call after `updateAllowed`: takes the task off a CPU that it may no longer use. */
export function enforceAllowed(cpu: number, t: Task): number {
  const hasNoCpu = (task.allowedLow[t] | task.allowedHigh[t]) === 0;
  if (task.blockedBy[t] & Blocked.Dead) return cpu;
  if (isAllowed(t, cpu)) {
    if (task.blockedBy[t] !== 0) return cpu;
    account(cpu);
    // It may wait here while one of its new CPUs has less to do.
    if (task.isMigratory[t] && rq.top[perCpu(cpu)] !== t) rq.shouldPush[perCpu(cpu)] = 1;
    queueChanged(cpu);
    return cpu;
  }
  if (task.isOnCpu[t]) addBlock(cpu, t, Blocked.Moving);
  else if (task.blockedBy[t] === 0) return migrateReady(cpu, t, chooseCpu(cpu, t));
  else if (!hasNoCpu) return moveSleeper(cpu, t, chooseCpu(cpu, t));
  return cpu;
}
