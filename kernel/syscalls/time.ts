// System calls that spend, read and mark time. All stay on the caller's CPU.

import { core } from "../../machine/core.ts";
import { MAX_TIME_NS } from "../../machine/limits.ts";
import { perCpu } from "../../machine/ram.ts";
import { Errno } from "../abi/errno.ts";
import { Clock, Syscall } from "../abi/syscalls.ts";
import { cpuState } from "../cpus.ts";
import { Event } from "../interface/events.ts";
import { closeJob, openJob } from "../jobs.ts";
import { spendOverhead } from "../overhead.ts";
import { account } from "../sched/queue.ts";
import { lockTask, unlockRq } from "../sched/rq.ts";
import { blockUntil } from "../sleep.ts";
import { BLOCKED, defineSyscall, isRestarted } from "../syscall.ts";
import { type Task, task } from "../task.ts";
import { isTraced } from "../trace.ts";

const LOCAL = { isLocal: true };
const MAX_STALL_NS = 1e9;

function isTime(timeNs: number): boolean {
  return timeNs >= 0 && timeNs <= MAX_TIME_NS && Math.floor(timeNs) === timeNs;
}

/** Exact to this instant, also while the task runs on another CPU. */
export function cpuTimeNs(t: Task): number {
  const cpu = lockTask(t);
  account(cpu);
  const cpuNs = task.cpuNs[t];
  unlockRq(cpu);
  return cpuNs;
}

function compute(t: Task): number {
  const durationNs = task.arg0[t];
  // No run is longer than this, so it serves for "for ever".
  if (durationNs === Infinity) task.computeLeftNs[t] = MAX_TIME_NS;
  else if (isTime(durationNs)) task.computeLeftNs[t] = durationNs;
  else return -Errno.EINVAL;
  return 0;
}

/** Preemption drops the work that is left, and this is called again to see what remains. */
function computeUntil(t: Task): number {
  task.computeLeftNs[t] = 0;
  if (!isTime(task.arg0[t])) return -Errno.EINVAL;
  if (core.nowNs >= task.arg0[t]) return 0;
  if (task.pendingSignals[t] !== 0) return -Errno.EINTR;
  task.computeLeftNs[t] = (task.arg0[t] - core.nowNs) * cpuState.speed[perCpu(core.cpu)];
  return BLOCKED;
}

function sleepUntil(t: Task): number {
  return isTime(task.arg0[t]) || task.arg0[t] === Infinity
    ? blockUntil(t, task.arg0[t])
    : -Errno.EINVAL;
}

function sleepFor(t: Task): number {
  if (!isRestarted(t)) {
    if (task.arg0[t] < 0) return -Errno.EINVAL;
    task.arg0[t] += Math.max(core.nowNs, 0);
  }
  return sleepUntil(t);
}

/** Arguments: the release, the relative deadline, the period or 0, and whether to wait. */
function startJob(t: Task): number {
  if (!isRestarted(t)) {
    if (!isTime(task.arg0[t]) || !(task.arg1[t] > 0) || !isTime(task.arg2[t])) return -Errno.EINVAL;
    finishJob(t);
    openJob(t);
  }
  return task.arg3[t] === 0 ? 0 : blockUntil(t, task.arg0[t]);
}

function finishJob(t: Task): number {
  // Accounting notes when the job first ran, which only the trace shows.
  if (isTraced(Event.JobFinish)) cpuTimeNs(t);
  closeJob(t);
  return 0;
}

function readClock(t: Task): number {
  if (task.arg0[t] === Clock.CLOCK_MONOTONIC) return Math.max(core.nowNs, 0);
  return task.arg0[t] === Clock.CLOCK_THREAD_CPUTIME_ID ? cpuTimeNs(t) : -Errno.EINVAL;
}

/** A fault for stress runs. */
function stallCore(t: Task): number {
  if (!isTime(task.arg0[t])) return -Errno.EINVAL;
  spendOverhead(Math.min(task.arg0[t], MAX_STALL_NS));
  return 0;
}

defineSyscall(Syscall.StallCore, stallCore);
defineSyscall(Syscall.Compute, compute, LOCAL);
defineSyscall(Syscall.ComputeUntil, computeUntil, LOCAL);
defineSyscall(Syscall.Nanosleep, sleepFor, LOCAL);
defineSyscall(Syscall.ClockNanosleep, sleepUntil, LOCAL);
defineSyscall(Syscall.ClockGetTime, readClock, LOCAL);
defineSyscall(Syscall.StartTime, (t) => task.startNs[task.leader[t]], LOCAL);
defineSyscall(Syscall.StartJob, startJob, LOCAL);
defineSyscall(Syscall.FinishJob, finishJob, LOCAL);
