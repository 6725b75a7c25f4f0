// Putting tasks on run queues and taking them off, whatever their class, and what follows from it.
// The caller holds the lock of `cpu`'s run queue throughout.
import { core, isIpiPending, sendIpi } from "../../machine/core.ts";
import { defineGlobals, INT, perCpu } from "../../machine/ram.ts";
import { cpuState } from "../cpus.ts";
import { isTimerArmed, LOCAL_TIMER, startTimer, tryCancelTimer } from "../hrtimer.ts";
import { Event, Rank, TimerMode } from "../interface/events.ts";
import { ipiArrivalNs } from "../overhead.ts";
import { type Task, task } from "../task.ts";
import { timer, timerOfCpu } from "../timer-queue.ts";
import { isTraced, trace } from "../trace.ts";
import { ClassId, type SchedClass } from "./class.ts";
import { deadlineClass } from "./deadline.ts";
import { fair, fairClass } from "./fair.ts";
import { realTimeClass } from "./realtime.ts";
import { assertRqLocked, rq } from "./rq.ts";

/** By `ClassId`. */
const classes: readonly SchedClass[] = [deadlineClass, realTimeClass, fairClass];

export const CpuTimer = { Slice: 0, RealTimePeriod: 1, Balance: 2 } as const;
const BALANCE_INTERVAL_NS = 8e6;

/** The CPUs on which a migratory task waits. Each CPU's bit is guarded by its run queue's lock. */
export const overloaded = defineGlobals({ low: INT, high: INT });

/** Whether this core's current step has asked for a reschedule here. */
export const thisStep = { needsReschedule: 0 };

export function classOf(t: Task): SchedClass {
  return classes[task.schedClass[t]];
}

function firstFrom(cpu: number, classId: number): Task {
  let t = classId <= ClassId.Deadline ? deadlineClass.first(cpu) : 0;
  if (t === 0 && classId <= ClassId.RealTime) t = realTimeClass.first(cpu);
  return t === 0 && classId <= ClassId.Fair ? fairClass.first(cpu) : t;
}

/** The queued task that should run after `t`, or 0. */
export function queuedAfter(cpu: number, t: Task): Task {
  return classOf(t).after(cpu, t) || firstFrom(cpu, task.schedClass[t] + 1);
}

/** Counts the current task's CPU time up to now. Do this before changing the queue. */
export function account(cpu: number): void {
  const q = perCpu(cpu);
  const ranNs = core.nowNs - rq.accountedToNs[q];
  // On `live`, another core's reading of the clock may be ahead of ours.
  if (ranNs <= 0) return;
  const t = cpuState.current[q];
  if (t === 0) rq.idleNs[q] += ranNs;
  else {
    task.cpuNs[t] += ranNs;
    if (task.jobStartNs[t] === Infinity) task.jobStartNs[t] = rq.accountedToNs[q];
    classOf(t).charge(cpu, t, ranNs);
  }
  rq.accountedToNs[q] = core.nowNs;
}

export function enqueueTask(cpu: number, t: Task, atHead: boolean): void {
  assertRqLocked(cpu);
  classOf(t).enqueue(cpu, t, atHead);
  rq.migratoryTasks[perCpu(cpu)] += task.isMigratory[t];
}

export function dequeueTask(cpu: number, t: Task): void {
  assertRqLocked(cpu);
  classOf(t).dequeue(cpu, t);
  rq.migratoryTasks[perCpu(cpu)] -= task.isMigratory[t];
}

/**
 * Has `cpu` call the scheduler. Within an instant, CPUs with more urgent work go first: what they
 * displace can then only displace tasks on CPUs that have yet to switch.
 */
export function requestReschedule(cpu: number): void {
  const q = perCpu(cpu);
  let arrivalNs = core.nowNs;
  if (cpu === core.cpu) thisStep.needsReschedule = 1;
  else if (!isIpiPending(cpu)) {
    cpuState.ipis[q]++;
    if (isTraced(Event.Ipi)) trace(Event.Ipi, cpu);
    arrivalNs = ipiArrivalNs(cpu);
  } else arrivalNs = Infinity;
  sendIpi(cpu, arrivalNs, rq.topRank[q]);
}

/** Sets the timer that ends the slice of the task that runs now. */
export function armSliceTimer(cpu: number, t: Task): void {
  const x = timerOfCpu(cpu, CpuTimer.Slice);
  const leftNs = t === 0 ? Infinity : classOf(t).sliceLeftNs(cpu, t);
  if (leftNs === Infinity) {
    if (isTimerArmed(x)) tryCancelTimer(x);
    return;
  }
  const endNs = rq.accountedToNs[perCpu(cpu)] + Math.max(leftNs, 0);
  if (isTimerArmed(x) && timer.expiryNs[x] === endNs) return;
  startTimer(x, endNs, TimerMode.Pinned | LOCAL_TIMER, cpu);
}

export function armBalanceTimer(cpu: number): void {
  const x = timerOfCpu(cpu, CpuTimer.Balance);
  if (fair.tasks[perCpu(cpu)] === 0 || isTimerArmed(x)) return;
  startTimer(x, BALANCE_INTERVAL_NS, TimerMode.Rel | TimerMode.Pinned, cpu);
}

function toggleOverloaded(cpu: number): void {
  const word = cpu < 32 ? overloaded.low : overloaded.high;
  rq.isOverloaded[perCpu(cpu)] ^= 1;
  if (core.isLive) Atomics.xor(word, 0, 1 << cpu);
  else word[0] ^= 1 << cpu;
}

/** Works out what should run, after a change to the queue. Returns whether that has changed. */
function refreshTop(cpu: number): boolean {
  const q = perCpu(cpu);
  const oldTop = rq.top[q];
  const top = firstFrom(cpu, ClassId.Deadline);
  const topRank = top === 0 ? Rank.Idle : task.rank[top];
  const hasChanged = top !== oldTop || topRank !== rq.topRank[q];
  if (topRank > rq.topRank[q]) rq.shouldPull[q] = 1;
  rq.top[q] = top;
  rq.topRank[q] = topRank;
  const isOverloaded = rq.migratoryTasks[q] > task.isMigratory[top];
  if (isOverloaded !== (rq.isOverloaded[q] !== 0)) toggleOverloaded(cpu);
  if (isOverloaded) {
    const waiting = top === 0 ? 0 : queuedAfter(cpu, top);
    rq.waitingRank[q] = waiting === 0 ? Rank.Idle : task.rank[waiting];
    if (top !== oldTop && task.blockedBy[oldTop] === 0) rq.shouldPush[q] = 1;
    armBalanceTimer(cpu);
  }
  return hasChanged;
}

/** Call after changing the queue, before unlocking it. */
export function queueChanged(cpu: number): void {
  const q = perCpu(cpu);
  const hasChanged = refreshTop(cpu);
  if (hasChanged || rq.shouldPush[q]) requestReschedule(cpu);
  else if (rq.top[q] === cpuState.current[q]) armSliceTimer(cpu, rq.top[q]);
}
