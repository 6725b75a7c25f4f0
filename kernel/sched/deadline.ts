// SCHED_DEADLINE: earliest deadline first, with a constant-bandwidth server for each task.

import { core } from "../../machine/core.ts";
import { definePerCpu, INT, perCpu } from "../../machine/ram.ts";
import { cpuState, timeForWorkNs } from "../cpus.ts";
import { LOCAL_TIMER, startTimer } from "../hrtimer.ts";
import { Blocked, Event, Rank, Throttler, TimerMode } from "../interface/events.ts";
import { type Task, task } from "../task.ts";
import { TaskTimer, type Timer, timerOfTask } from "../timer-queue.ts";
import { isTraced, trace } from "../trace.ts";
import type { SchedClass } from "./class.ts";
import { insertAfter, unlink } from "./list.ts";
import { selectByRank } from "./placement.ts";

const deadline = definePerCpu({ head: INT, tail: INT });

export function replenishTimerOf(t: Task): Timer {
  return timerOfTask(t, TaskTimer.Replenish);
}

function setServer(t: Task, deadlineNs: number, budgetNs: number): void {
  task.dlAbsoluteDeadlineNs[t] = deadlineNs;
  task.dlBudgetNs[t] = budgetNs;
  task.rank[t] = Rank.DeadlineBase + deadlineNs;
  if (isTraced(Event.Replenish)) trace(Event.Replenish, task.pid[t], budgetNs, Throttler.Deadline);
}

/** Before time 0 the server does not start yet, so that its first period begins with its job. */
export function startServer(t: Task): void {
  setServer(t, core.nowNs < 0 ? 0 : core.nowNs + task.dlDeadlineNs[t], task.dlRuntimeNs[t]);
}

/** The next period's runtime, less any overrun. The task is not queued. */
export function replenish(t: Task): void {
  // What rounding to whole nanoseconds adds on a fast or slow CPU is no overrun.
  const overrunNs = Math.max(Math.floor(-task.dlBudgetNs[t]), 0);
  const periods = Math.floor(overrunNs / task.dlRuntimeNs[t]) + 1;
  const deadlineNs = task.dlAbsoluteDeadlineNs[t] + periods * task.dlPeriodNs[t];
  if (deadlineNs <= core.nowNs) startServer(t);
  else setServer(t, deadlineNs, periods * task.dlRuntimeNs[t] - overrunNs);
}

function nextPeriodNs(t: Task): number {
  return task.dlAbsoluteDeadlineNs[t] - task.dlDeadlineNs[t] + task.dlPeriodNs[t];
}

function waitForNextPeriod(cpu: number, t: Task): number {
  task.dlBudgetNs[t] = Math.min(task.dlBudgetNs[t], 0);
  startTimer(replenishTimerOf(t), nextPeriodNs(t), TimerMode.Abs | LOCAL_TIMER, cpu);
  return Blocked.Depleted;
}

function throttle(cpu: number, t: Task): number {
  if (nextPeriodNs(t) > core.nowNs) {
    task.throttles[t]++;
    const usedNs = task.dlRuntimeNs[t] - task.dlBudgetNs[t];
    if (isTraced(Event.Throttle)) trace(Event.Throttle, task.pid[t], usedNs, Throttler.Deadline);
  }
  return waitForNextPeriod(cpu, t);
}

/** The server's wake-up rule: a task may not use more than its bandwidth up to its deadline. */
function wake(cpu: number, t: Task): number {
  const laxityNs = task.dlAbsoluteDeadlineNs[t] - core.nowNs;
  const isConstrained = task.dlDeadlineNs[t] < task.dlPeriodNs[t];
  const fairShareNs = (laxityNs * task.dlRuntimeNs[t]) / task.dlDeadlineNs[t];
  if (task.dlAbsoluteDeadlineNs[t] === 0 || core.nowNs >= nextPeriodNs(t)) startServer(t);
  else if (laxityNs <= 0) return waitForNextPeriod(cpu, t);
  else if (task.dlBudgetNs[t] > fairShareNs) {
    if (isConstrained) task.dlBudgetNs[t] = Math.floor(fairShareNs);
    else startServer(t);
  }
  return timeForWorkNs(cpu, task.dlBudgetNs[t]) > 0 ? 0 : throttle(cpu, t);
}

export const deadlineClass: SchedClass = {
  wake,
  selectCpu: selectByRank,
  enqueue(cpu, t, atHead) {
    const q = perCpu(cpu);
    const lastAheadRank = task.rank[t] - (atHead ? 1 : 0);
    let before = 0;
    for (let x = deadline.head[q]; x !== 0 && task.rank[x] <= lastAheadRank; x = task.next[x]) {
      before = x;
    }
    insertAfter(deadline.head, q, before, t);
  },
  dequeue: (cpu, t) => unlink(deadline.head, perCpu(cpu), t),
  first: (cpu) => deadline.head[perCpu(cpu)],
  after: (_cpu, t) => task.next[t],
  // As on Linux, runtime is work at full speed.
  charge(cpu, t, ranNs) {
    task.dlBudgetNs[t] -= ranNs * cpuState.speed[perCpu(cpu)];
  },
  sliceLeftNs: (cpu, t) => timeForWorkNs(cpu, task.dlBudgetNs[t]),
  expire: throttle,
  yield: waitForNextPeriod,
};
