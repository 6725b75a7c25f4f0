// Signals. Default actions take effect at once, in the sender's step; a handler runs when its
// thread next does.
import { Errno } from "./abi/errno.ts";
import { Disposition, MAX_CATCHABLE_SIGNAL, MAX_SIGNAL, Signal } from "./abi/signals.ts";
import { killProcess, notifyParent } from "./exit.ts";
import { Blocked } from "./interface/events.ts";
import { blockTask, removeBlock, requestReschedule, unblockTask } from "./sched/core.ts";
import { lockTask, unlockRq } from "./sched/rq.ts";
import { assertHeld } from "./spinlock.ts";
import { allTasks, findTask, INIT_PID, type Task, task, taskListLock, threadsOf } from "./task.ts";

const SIGTTIN = 21;
const SIGTTOU = 22;
const SIGURG = 23;
const SIGWINCH = 28;
const STOPPING: readonly number[] = [Signal.SIGSTOP, Signal.SIGTSTP, SIGTTIN, SIGTTOU];
const HARMLESS: readonly number[] = [Signal.SIGCHLD, Signal.SIGCONT, SIGURG, SIGWINCH];

function stop(leader: Task, signal: number): void {
  if (task.isStopped[leader]) return;
  task.isStopped[leader] = 1;
  task.unreportedStop[leader] = signal;
  for (const t of threadsOf(leader)) blockTask(t, Blocked.Stopped);
  notifyParent(leader);
}

function resume(leader: Task): void {
  if (task.deferredSignal[leader] !== 0) killProcess(leader, 0, task.deferredSignal[leader]);
  task.isStopped[leader] = 0;
  task.unreportedStop[leader] = 0;
  for (const t of threadsOf(leader)) unblockTask(t, Blocked.Stopped);
}

function interrupt(t: Task, signal: number): void {
  const cpu = lockTask(t);
  task.pendingSignals[t] |= 1 << signal;
  if (task.isOnCpu[t]) requestReschedule(cpu);
  unlockRq(removeBlock(cpu, t, Blocked.Sleeping));
}

/** Signals the process of `t`. A handler runs on `t`, if that is alive. */
export function signalProcess(t: Task, signal: number): void {
  assertHeld(taskListLock);
  const leader = task.leader[t];
  const isGone = task.isExiting[leader] || task.liveThreads[leader] === 0;
  if (signal === 0 || isGone || task.pid[leader] === INIT_PID) return;
  const bit = signal <= MAX_CATCHABLE_SIGNAL ? 1 << signal : 0;
  if (signal === Signal.SIGCONT) resume(leader);
  if (task.ignoredSignals[leader] & bit) return;
  if (task.handledSignals[leader] & bit)
    interrupt(task.hasExited[t] ? threadsOf(leader)[0] : t, signal);
  else if (STOPPING.includes(signal)) stop(leader, signal);
  else if (HARMLESS.includes(signal)) return;
  else if (task.isStopped[leader] && signal !== Signal.SIGKILL)
    task.deferredSignal[leader] ||= signal;
  else killProcess(leader, 0, signal);
}

export function processGroup(pgid: number): Task[] {
  return allTasks().filter((t) => task.leader[t] === t && task.pgid[t] === pgid);
}

/** As in kill(2): 0 is the sender's group, -1 every other process, and -n the group n. */
function findTargets(sender: Task, pid: number): Task[] {
  const own = task.leader[sender];
  if (pid > 0) return [findTask(pid)].filter((t) => t !== 0);
  if (pid !== -1) return processGroup(pid === 0 ? task.pgid[own] : -pid);
  return allTasks().filter((t) => task.leader[t] === t && t !== own && task.pid[t] !== INIT_PID);
}

export function kill(sender: Task, pid: number, signal: number): number {
  const targets = findTargets(sender, pid);
  if (targets.length === 0) return -Errno.ESRCH;
  if (!Number.isInteger(signal) || signal < 0 || signal > MAX_SIGNAL) return -Errno.EINVAL;
  for (const t of targets) signalProcess(t, signal);
  return 0;
}

export function setDisposition(leader: Task, signal: number, disposition: number): number {
  assertHeld(taskListLock);
  const isCatchable = signal !== Signal.SIGKILL && signal !== Signal.SIGSTOP;
  const isInRange = Number.isInteger(signal) && signal >= 1 && signal <= MAX_CATCHABLE_SIGNAL;
  if (!isInRange || !isCatchable) return -Errno.EINVAL;
  const bit = 1 << signal;
  task.handledSignals[leader] &= ~bit;
  task.ignoredSignals[leader] &= ~bit;
  if (disposition === Disposition.Handle) task.handledSignals[leader] |= bit;
  if (disposition === Disposition.Ignore) task.ignoredSignals[leader] |= bit;
  return 0;
}
