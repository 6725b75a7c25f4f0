// The end of threads and processes, and waiting for it.
//
// A task dies the moment it gets `Blocked.Dead`. Its exit is then carried out by the core that it is
// on or, if it is on none, by its killer: so even a starved task goes at once.

import { Errno } from "./abi/errno.ts";
import { type ChildStatus, WaitFlag } from "./abi/signals.ts";
import { freeText } from "./heap.ts";
import { defer, hooks } from "./hooks.ts";
import { cancelTimer, sleepTimerOf } from "./hrtimer.ts";
import { Blocked, Event, SyncEvent } from "./interface/events.ts";
import { reportStats } from "./jobs.ts";
import { classes } from "./sched/class.ts";
import { account, addBlock, wakeTask } from "./sched/core.ts";
import { lockTask, unlockRq, updateLocality } from "./sched/rq.ts";
import { assertHeld, assertNoLocksHeld, withLock } from "./spinlock.ts";
import { block, reply } from "./syscall.ts";
import {
  allTasks,
  findTask,
  freeTask,
  INIT_PID,
  nameOf,
  type Task,
  task,
  taskListLock,
  threadsOf,
} from "./task.ts";
import { isTraced, reportFailure, trace } from "./trace.ts";
import { noteProcessExit } from "./workload.ts";

export function killThread(t: Task): void {
  assertHeld(taskListLock);
  const cpu = lockTask(t);
  if ((task.blockedBy[t] & Blocked.Dead) === 0) {
    addBlock(cpu, t, Blocked.Dead);
    updateLocality(cpu, t);
    if (!task.isOnCpu[t]) defer(() => exitTask(t));
  }
  unlockRq(cpu);
}

/** The first status stands. */
export function killProcess(leader: Task, status: number, signal: number): void {
  assertHeld(taskListLock);
  if (task.isExiting[leader]) return;
  task.isExiting[leader] = 1;
  task.exitStatus[leader] = signal === 0 ? status : 128 + signal;
  task.exitSignal[leader] = signal;
  for (const t of threadsOf(leader)) killThread(t);
}

/** Ends the calling process as a failure of the run. */
export function crash(t: Task, kind: string, what: string, signal: number): number {
  return withLock(taskListLock, () => {
    reportFailure({ kind, pid: task.pid[t], message: `${nameOf(t)}[${task.pid[t]}]: ${what}` });
    killProcess(task.leader[t], 1, signal);
    return 0;
  });
}

function wakeIfAwaitingTasks(t: Task): void {
  if (!task.awaitsTasks[t]) return;
  task.awaitsTasks[t] = 0;
  wakeTask(t);
}

export function notifyParent(leader: Task): void {
  assertHeld(taskListLock);
  threadsOf(task.parent[leader]).forEach(wakeIfAwaitingTasks);
}

function reap(leader: Task): void {
  task.children[task.parent[leader]]--;
  freeTask(leader);
}

function childrenOf(leader: Task): Task[] {
  if (task.children[leader] === 0) return [];
  return allTasks().filter((t) => task.parent[t] === leader);
}

/** Init adopts the orphans, and reaps its children at once. */
function endProcess(leader: Task): void {
  const init = findTask(INIT_PID);
  noteProcessExit(task.pid[leader], task.exitStatus[leader]);
  for (const child of childrenOf(leader)) {
    task.parent[child] = init;
    task.children[init]++;
    if (task.liveThreads[child] === 0) reap(child);
  }
  if (task.parent[leader] === init) reap(leader);
  else notifyParent(leader);
}

function leaveProcess(t: Task): void {
  const leader = task.leader[t];
  task.hasExited[t] = 1;
  task.liveThreads[leader]--;
  if (task.hasJoiners[t]) {
    for (const joiner of threadsOf(leader)) {
      if (task.awaitsTasks[joiner] === task.pid[t]) wakeIfAwaitingTasks(joiner);
    }
  }
  if (t !== leader) freeTask(t);
  if (task.liveThreads[leader] === 0) endProcess(leader);
}

/** Carries out the exit of a dead task, unless that has been done. */
export function exitTask(t: Task): void {
  assertNoLocksHeld();
  const cpu = lockTask(t);
  const isFirst = !task.hasBegunExit[t];
  task.hasBegunExit[t] = 1;
  account(cpu);
  updateLocality(cpu, t);
  unlockRq(cpu);
  if (!isFirst) return;
  for (const hook of hooks.exit) hook(t);
  cancelTimer(sleepTimerOf(t));
  for (const schedClass of classes) schedClass.exitTask?.(t);
  freeText(task.payload[t]);
  freeText(task.reply[t]);
  if (isTraced(Event.Exit)) trace(Event.Exit, task.pid[t], task.prio[t]);
  withLock(taskListLock, () => {
    reportStats(t, task.exitStatus[task.leader[t]]);
    leaveProcess(t);
  });
}

function takeChildStatus(child: Task, flags: number): ChildStatus | undefined {
  const pid = task.pid[child];
  if (task.liveThreads[child] === 0) {
    const signal = task.exitSignal[child];
    const status = task.exitStatus[child];
    if (isTraced(SyncEvent.Join)) trace(SyncEvent.Join, pid);
    reap(child);
    return { pid, state: signal === 0 ? "exited" : "killed", status, signal };
  }
  const signal = task.unreportedStop[child];
  if (signal === 0 || !(flags & WaitFlag.WUNTRACED)) return undefined;
  task.unreportedStop[child] = 0;
  return { pid, state: "stopped", status: 128 + signal, signal };
}

/** `pid` is a child's, or -1 for any. */
export function waitForChild(t: Task, pid: number, flags: number): number {
  assertHeld(taskListLock);
  const leader = task.leader[t];
  const candidates = pid === -1 ? childrenOf(leader) : [findTask(pid)];
  const children = candidates.filter((child) => task.parent[child] === leader);
  if (children.length === 0) return -Errno.ECHILD;
  for (const child of children) {
    const status = takeChildStatus(child, flags);
    if (status) return reply(t, status) || status.pid;
  }
  if (flags & WaitFlag.WNOHANG) return 0;
  task.awaitsTasks[t] = -1;
  return block(t);
}

/** Returns 0 once the thread is gone. */
export function joinThread(t: Task, pid: number): number {
  assertHeld(taskListLock);
  const thread = findTask(pid);
  if (thread === t) return -Errno.EDEADLK;
  if (thread === 0 || task.hasExited[thread]) return 0;
  if (task.leader[thread] !== task.leader[t]) return -Errno.ESRCH;
  task.hasJoiners[thread] = 1;
  task.awaitsTasks[t] = pid;
  return block(t);
}
