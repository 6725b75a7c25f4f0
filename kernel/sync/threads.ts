// Starting a thread with attributes of its own, joining it, and cancelling it.
import { Errno } from "../abi/errno.ts";
import { SyncCall, type ThreadSpec } from "../abi/sync.ts";
import { joinThread, killThread } from "../exit.ts";
import { spawnThread } from "../fork.ts";
import type { Subsystem } from "../hooks.ts";
import { SyncEvent } from "../interface/events.ts";
import { setAffinity, setAttributes } from "../sched/attributes.ts";
import { acquire, release } from "../spinlock.ts";
import { BLOCKED, CREATION_COST, Touches, underTaskList, withPayload } from "../syscall.ts";
import { findTask, type Task, task } from "../task.ts";
import { isTraced, trace } from "../trace.ts";
import { deadlockOf, reportDeadlock } from "./deadlock.ts";
import { syncLock, waiter } from "./objects.ts";

function start(t: Task, { name, attributes, mask }: ThreadSpec): number {
  const prepare = (thread: Task): number =>
    (mask ? setAffinity(thread, mask) : 0) || (attributes ? setAttributes(thread, attributes) : 0);
  return spawnThread(t, name, task.arg0[t], prepare);
}

function join(t: Task): number {
  const result = joinThread(t, task.arg0[t]);
  const thread = result === BLOCKED ? findTask(task.arg0[t]) : 0;
  if (result === 0 && isTraced(SyncEvent.Join)) trace(SyncEvent.Join, task.arg0[t], task.site[t]);
  if (thread === waiter.joins[t]) return result;
  acquire(syncLock);
  waiter.joins[t] = thread;
  waiter.joinsGeneration[t] = task.generation[thread];
  const deadlock = deadlockOf(t);
  if (deadlock) reportDeadlock(deadlock, false);
  release(syncLock);
  return result;
}

function cancel(t: Task): number {
  const thread = findTask(task.arg0[t]);
  if (task.leader[thread] !== task.leader[t] || task.hasExited[thread]) return -Errno.ESRCH;
  killThread(thread);
  return 0;
}

export const threadCalls: Subsystem["syscalls"] = {
  [SyncCall.StartThread]: {
    handler: withPayload(start),
    touches: Touches.TaskList,
    cost: CREATION_COST,
  },
  [SyncCall.Join]: { handler: underTaskList(join), touches: Touches.ThreadEnd },
  [SyncCall.Cancel]: {
    handler: underTaskList(cancel),
    touches: Touches.Machine,
    awaitsReschedules: true,
  },
};
