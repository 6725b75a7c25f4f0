// The scheduler's timers: the ends of slices, budgets and periods, and fair balancing.
import { perCpu } from "../../machine/ram.ts";
import { Policy } from "../abi/sched.ts";
import { cpuState } from "../cpus.ts";
import { defineTimerHandler, initTimer, LOCAL_TIMER, startTimer } from "../hrtimer.ts";
import { Blocked, Event, TimerMode } from "../interface/events.ts";
import { type Task, task } from "../task.ts";
import { type Timer, timer, timerOfCpu } from "../timer-queue.ts";
import { isTraced, trace } from "../trace.ts";
import { balanceFair } from "./balance.ts";
import { ClassId } from "./class.ts";
import { replenish, replenishTimerOf } from "./deadline.ts";
import { account, armBalanceTimer, CpuTimer, classOf, queueChanged } from "./queue.ts";
import { currentPeriodEndNs, hasUsedRealTimeShare } from "./realtime.ts";
import { lockRq, lockTask, rq, unlockRq } from "./rq.ts";
import { addBlock, removeBlock } from "./state.ts";

export function traceCpuState(cpu: number): void {
  const q = perCpu(cpu);
  if (!isTraced(Event.CpuState)) return;
  trace(Event.CpuState, cpu, 1 - cpuState.isOffline[q], rq.isRtThrottled[q]);
}

/** Caller holds the run queue's lock, and calls `queueChanged`. */
export function setRealTimeThrottled(cpu: number, isThrottled: boolean): void {
  const q = perCpu(cpu);
  if (isThrottled === (rq.isRtThrottled[q] !== 0)) return;
  rq.isRtThrottled[q] = isThrottled ? 1 : 0;
  traceCpuState(cpu);
  if (isThrottled) {
    const x = timerOfCpu(cpu, CpuTimer.RealTimePeriod);
    startTimer(x, currentPeriodEndNs(cpu), TimerMode.Pinned | LOCAL_TIMER, cpu);
  } else {
    rq.shouldPull[q] = 1;
    rq.shouldPush[q] = 1;
  }
}

/** A timer's callback that acts on its CPU's run queue. After hotplug it runs on another CPU. */
function onRunQueue(act: (cpu: number) => void): (x: Timer) => boolean {
  return (x) => {
    const cpu = timer.owner[x];
    lockRq(cpu);
    account(cpu);
    act(cpu);
    unlockRq(cpu);
    return false;
  };
}

function endSlice(cpu: number): void {
  const t = cpuState.current[perCpu(cpu)];
  if (t === 0 || task.blockedBy[t] !== 0) return;
  const hold = classOf(t).sliceLeftNs(cpu, t) > 0 ? 0 : classOf(t).expire(cpu, t);
  if (task.schedClass[t] === ClassId.RealTime) setRealTimeThrottled(cpu, hasUsedRealTimeShare(cpu));
  if (hold === 0) queueChanged(cpu);
  else addBlock(cpu, t, hold);
}

function endRealTimePeriod(cpu: number): void {
  setRealTimeThrottled(cpu, false);
  queueChanged(cpu);
}

function balance(cpu: number): void {
  balanceFair(cpu);
  if (rq.isOverloaded[perCpu(cpu)]) armBalanceTimer(cpu);
}

const sliceHandler = defineTimerHandler("hrtick", onRunQueue(endSlice));
const periodHandler = defineTimerHandler("sched_rt_period_timer", onRunQueue(endRealTimePeriod));
const balanceHandler = defineTimerHandler("load_balance", onRunQueue(balance));

const replenishHandler = defineTimerHandler("dl_task_timer", (x) => {
  const t = timer.owner[x];
  let cpu = lockTask(t);
  if (task.blockedBy[t] & Blocked.Depleted && task.policy[t] === Policy.SCHED_DEADLINE) {
    account(cpu);
    replenish(t);
    cpu = removeBlock(cpu, t, Blocked.Depleted);
  }
  unlockRq(cpu);
  return false;
});

export function initCpuTimers(cpu: number): void {
  initTimer(timerOfCpu(cpu, CpuTimer.Slice), sliceHandler, cpu);
  initTimer(timerOfCpu(cpu, CpuTimer.RealTimePeriod), periodHandler, cpu);
  initTimer(timerOfCpu(cpu, CpuTimer.Balance), balanceHandler, cpu);
}

export function initReplenishTimer(t: Task): void {
  initTimer(replenishTimerOf(t), replenishHandler, t);
}
