// The kernel as the machine sees it: one entry point for each kind of step.

import { core, Precedence, type Software } from "../machine/core.ts";
import { lowestBit } from "../machine/cpu-mask.ts";
import { MAX_RECORDS_AHEAD_PER_INSTANT } from "../machine/log.ts";
import { perCpu } from "../machine/ram.ts";
import { callWorker } from "../machine/worker.ts";
import { Errno } from "./abi/errno.ts";
import { Signal } from "./abi/signals.ts";
import { Syscall } from "./abi/syscalls.ts";
import { cpuState, currentTask } from "./cpus.ts";
import { exitTask } from "./exit.ts";
import { freeText } from "./heap.ts";
import { deferred, hooks, isWatched, runDeferred, watching } from "./hooks.ts";
import { evacuateTimers, runExpiredTimers } from "./hrtimer.ts";
import { MAX_TASKS } from "./interface/config.ts";
import { Blocked } from "./interface/events.ts";
import { syncModules } from "./modules/loader.ts";
import { spendOverhead } from "./overhead.ts";
import { overloaded, thisStep } from "./sched/queue.ts";
import { lockRq, rq, unlockRq } from "./sched/rq.ts";
import { resumeWork, schedule } from "./sched/switch.ts";
import { assertNoLocksHeld } from "./spinlock.ts";
import { BLOCKED, type SyscallEntry, syscallTable } from "./syscall.ts";
import { crash } from "./syscalls/process.ts";
import { settings } from "./sysctl.ts";
import { Entry, type Task, task } from "./task.ts";
import { timerBase } from "./timer-queue.ts";
import { terminalInterrupt } from "./tty.ts";
import { runUntilTrap } from "./user-entry.ts";
import { countCall } from "./workload.ts";

/** What a task's calls may cost within one instant, together with its ancestors'. */
const ZERO_TIME_ALLOWANCE = 1e6;
/** Each timer that fires may cause this many records, at most, within the instant. */
const MAX_TIMERS_AHEAD = MAX_RECORDS_AHEAD_PER_INSTANT / 8;

function isRunaway(t: Task, cost: number): boolean {
  // The clock of `live` never stands still, so there an instant lasts until a sleep or a compute.
  const instant = core.isLive ? task.voluntarySwitches[t] : core.nowNs;
  const total = task.lastInstant[t] === instant ? task.zeroTimeCost[t] + cost : cost;
  task.lastInstant[t] = instant;
  task.zeroTimeCost[t] = total;
  return total > ZERO_TIME_ALLOWANCE;
}

function stopRunaway(t: Task): number {
  const isSpawning = task.syscall[t] === Syscall.Spawn || task.syscall[t] === Syscall.Clone;
  const what = isSpawning
    ? `stopped for starting tasks without end; the machine holds ${MAX_TASKS}`
    : "stopped for making endless calls that take no time; a loop must compute() or sleep()";
  return crash(t, "runaway", what, Signal.SIGKILL);
}

/** Returns whether the call is complete. */
function runSyscall(t: Task, entry: SyscallEntry): boolean {
  let result: number;
  if (isRunaway(t, entry.cost)) result = stopRunaway(t);
  else
    result = task.isDeclaredLocal[t] && entry.isLocal === false ? -Errno.EPERM : entry.handler(t);
  if (result === BLOCKED) {
    task.entry[t] = Entry.Restart;
    return false;
  }
  if (task.entry[t] === Entry.Restart) task.entry[t] = Entry.Resume;
  task.result[t] = result;
  if (task.payload[t] !== 0) {
    freeText(task.payload[t]);
    task.payload[t] = 0;
  }
  return true;
}

function takeSignal(t: Task): void {
  lockRq(core.cpu);
  task.signalToHandle[t] = lowestBit(task.pendingSignals[t]);
  task.pendingSignals[t] &= task.pendingSignals[t] - 1;
  unlockRq(core.cpu);
}

/** One call of the current task: the one that it blocked in, if need be, and then its next. */
function advanceTask(t: Task): number {
  if (task.entry[t] === Entry.Restart) {
    const isComplete = runSyscall(t, syscallTable[task.syscall[t]]);
    if (!isComplete || thisStep.needsReschedule || task.computeLeftNs[t] > 0)
      return Precedence.Work;
  }
  if (task.pendingSignals[t] !== 0 && task.entry[t] === Entry.Resume) takeSignal(t);
  if (core.isFixed && task.home[t] !== core.worker) callWorker(kernel, task.home[t], t);
  else runUntilTrap(t);
  const entry = syscallTable[task.syscall[t]];
  runSyscall(t, entry);
  if (core.isLive && task.computeLeftNs[t] > 0) task.zeroTimeCost[t] = 0;
  if (!task.isDeclaredLocal[t]) countCall();
  return entry.settles === true ? Precedence.Last : Precedence.Work;
}

function endStep(): void {
  assertNoLocksHeld();
  if (deferred.length > 0) runDeferred();
}

export const kernel: Software = {
  onWorkDone() {
    syncModules();
    const t = currentTask();
    thisStep.needsReschedule = 0;
    // A task that another core has just held back waits for the IPI that is on its way.
    const precedence = task.blockedBy[t] === 0 ? advanceTask(t) : Precedence.Work;
    if (isWatched(t) && task.computeLeftNs[t] > 0) for (const hook of hooks.compute) hook(t);
    if (task.blockedBy[t] & Blocked.Dead) exitTask(t);
    endStep();
    if (task.blockedBy[t] === 0 && !thisStep.needsReschedule) resumeWork(t, precedence);
  },

  onTimerInterrupt() {
    syncModules();
    cpuState.timerInterrupts[perCpu(core.cpu)]++;
    runExpiredTimers();
    endStep();
    spendOverhead(settings.interruptNs[0]);
  },

  onIpi() {
    syncModules();
    if (task.blockedBy[currentTask()] & Blocked.Dead) exitTask(currentTask());
    const dead = schedule();
    if (dead !== 0) exitTask(dead);
    endStep();
    if (cpuState.isOffline[perCpu(core.cpu)]) evacuateTimers();
  },

  onTerminalInterrupt(requests) {
    syncModules();
    terminalInterrupt(requests);
    endStep();
  },

  onWorkerCall(t) {
    runUntilTrap(t);
  },

  homeOf: (cpu) => task.home[cpuState.current[perCpu(cpu)]],

  isLocal(cpu) {
    const q = perCpu(cpu);
    const mayPullOrBeSeen =
      overloaded.low[0] | overloaded.high[0] | watching.everyTask[0] | watching.forLocks[0];
    const hasGlobalWork = rq.globalTasks[q] | timerBase.globalTimers[q] | cpuState.isOffline[q];
    const isLeaving = task.blockedBy[cpuState.current[q]] & Blocked.Dead;
    return (
      (mayPullOrBeSeen | hasGlobalWork | isLeaving) === 0 && timerBase.armed[q] < MAX_TIMERS_AHEAD
    );
  },
};
