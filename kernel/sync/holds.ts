// Who holds which lock, and the priority that a task gets from the locks that it holds.
import { defineTable, INT } from "../../machine/ram.ts";
import { MAX_RT_PRIORITY } from "../abi/sched.ts";
import { MAX_SYNC_OBJECTS, MutexFlag } from "../abi/sync.ts";
import { Prio } from "../interface/events.ts";
import { setBoost } from "../sched/priority.ts";
import { type Task, task } from "../task.ts";
import { object, type SyncObject } from "./objects.ts";
import { definePool, unlink } from "./pool.ts";
import { waiter } from "./waiters.ts";

/** The address of a row of `hold`: one task's possession of one lock. 0 is none. */
export type LockHold = number;

const STRIDE = 8;

export const hold = defineTable(MAX_SYNC_OBJECTS + 1, STRIDE, {
  object: INT,
  /** 0 once the holder has exited without unlocking. */
  task: INT,
  pid: INT,
  site: INT,
  /** How often it must unlock. */
  depth: INT,
  isShared: INT,
  nextOfObject: INT,
  nextOfTask: INT,
});

export const holdPool = definePool(MAX_SYNC_OBJECTS, STRIDE, hold.nextOfObject);

export function findHold(o: SyncObject, t: Task): LockHold {
  let h = object.firstHold[o];
  while (h !== 0 && hold.task[h] !== t) h = hold.nextOfObject[h];
  return h;
}

/** The latest holder, or 0 if there is none or it has exited. */
export function holderOf(o: SyncObject): Task {
  return hold.task[object.firstHold[o]];
}

/** Returns false if the table is full. */
export function addLockHold(o: SyncObject, t: Task, isShared: boolean): boolean {
  const h = holdPool.take();
  if (h === 0) return false;
  hold.object[h] = o;
  hold.task[h] = t;
  hold.pid[h] = task.pid[t];
  hold.site[h] = task.site[t];
  hold.depth[h] = 1;
  hold.isShared[h] = isShared ? 1 : 0;
  hold.nextOfObject[h] = object.firstHold[o];
  hold.nextOfTask[h] = waiter.firstHold[t];
  object.firstHold[o] = h;
  waiter.firstHold[t] = h;
  return true;
}

/** The lock stays held, by nobody who can unlock it. */
export function abandonHold(h: LockHold): void {
  const t = hold.task[h];
  if (t !== 0) waiter.firstHold[t] = unlink(waiter.firstHold[t], hold.nextOfTask, h);
  hold.task[h] = 0;
}

export function removeLockHold(h: LockHold): void {
  const o = hold.object[h];
  abandonHold(h);
  object.firstHold[o] = unlink(object.firstHold[o], hold.nextOfObject, h);
  holdPool.free(h);
}

export function inherits(o: SyncObject): boolean {
  return (object.flags[o] & MutexFlag.Inherit) !== 0;
}

export function hasProtocol(o: SyncObject): boolean {
  return inherits(o) || object.limit[o] !== 0;
}

/** Works the task's boost out afresh, from its locks' ceilings and their present waiters. */
export function updateBoost(t: Task): void {
  let ceiling = 0;
  let prio: number = Prio.None;
  for (let h = waiter.firstHold[t]; h !== 0; h = hold.nextOfTask[h]) {
    const o = hold.object[h];
    const first = object.firstWaiter[o];
    ceiling = Math.max(ceiling, object.limit[o]);
    if (first !== 0 && inherits(o)) prio = Math.min(prio, task.prio[first]);
  }
  if (ceiling !== 0) prio = Math.min(prio, MAX_RT_PRIORITY - ceiling);
  task.ceiling[t] = ceiling;
  if (prio !== task.boostPrio[t]) setBoost(t, prio);
}
