// Sleeping until a time.
import { core } from "../machine/core.ts";
import { MAX_TIME_NS } from "../machine/limits.ts";
import {
  defineTimerHandler,
  initTimer,
  isTimerArmed,
  LOCAL_TIMER,
  startTimer,
  tryCancelTimer,
} from "./hrtimer.ts";
import { TimerMode } from "./interface/events.ts";
import { wakeTask } from "./sched/state.ts";
import { BLOCKED, block } from "./syscall.ts";
import { type Task, task } from "./task.ts";
import { TaskTimer, type Timer, timer, timerOfTask } from "./timer-queue.ts";
import { noteSleep } from "./workload.ts";

const wakeUpHandler = defineTimerHandler("hrtimer_wakeup", (x) => {
  wakeTask(timer.owner[x]);
  return false;
});

export function sleepTimerOf(t: Task): Timer {
  return timerOfTask(t, TaskTimer.Sleep);
}

export function initSleepTimer(t: Task): void {
  initTimer(sleepTimerOf(t), wakeUpHandler, t);
}

/** Call when a wait with a time limit ends for another reason. */
export function cancelTimeout(t: Task): void {
  if (isTimerArmed(sleepTimerOf(t))) tryCancelTimer(sleepTimerOf(t));
}

/** Like `block`, but returns 0 from `endNs` on. Infinity is no limit. */
export function blockUntil(t: Task, endNs: number): number {
  const result = core.nowNs >= endNs ? 0 : block(t);
  if (result !== BLOCKED) cancelTimeout(t);
  else if (endNs <= MAX_TIME_NS) {
    // The task is still on this CPU, so nobody can move it before the timer is armed here.
    const mode = task.isDeclaredLocal[t] ? LOCAL_TIMER : TimerMode.Pinned;
    startTimer(sleepTimerOf(t), endNs, mode, core.cpu);
    noteSleep(endNs);
  }
  return result;
}
