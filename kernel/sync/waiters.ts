// What this folder knows about each task, and the queue of waiters that each object has.
import { defineGlobals, defineTable, FLOAT, INT } from "../../machine/ram.ts";
import { MAX_TASKS } from "../interface/config.ts";
import { type Task, task, taskInSlot } from "../task.ts";
import { object, type SyncObject } from "./objects.ts";

/** A `WakeUp` is given by the waker. The waiter takes any of the others itself, when it runs. */
export const Want = { Exclusive: 0, Shared: 1, Unit: 2, Room: 3, WakeUp: 4 } as const;

/** Addressed by `Task`. */
export const waiter = defineTable(MAX_TASKS + 1, taskInSlot(1), {
  /** The object in whose queue it is, or 0. */
  object: INT,
  want: INT,
  isTimed: INT,
  next: INT,
  previous: INT,
  /** It has been given its `WakeUp`, and has not run since. */
  isWoken: INT,
  /** The rank that it is queued by. */
  rank: FLOAT,
  /** The thread that it is joining, or 0. */
  joins: INT,
  joinsGeneration: FLOAT,
  /** The locks that it holds, the latest first. */
  firstHold: INT,

  // Those of a process, kept in its leader.
  firstObject: INT,
  /** Threads whose exit this folder has yet to see. */
  threads: INT,
});

export const waiting = defineGlobals({ tasks: INT });

export function enqueue(t: Task, o: SyncObject): void {
  const rank = task.rank[t];
  let before = object.lastWaiter[o];
  while (before !== 0 && waiter.rank[before] > rank) before = waiter.previous[before];
  const after = before === 0 ? object.firstWaiter[o] : waiter.next[before];
  waiter.object[t] = o;
  waiter.rank[t] = rank;
  waiter.previous[t] = before;
  waiter.next[t] = after;
  if (before === 0) object.firstWaiter[o] = t;
  else waiter.next[before] = t;
  if (after === 0) object.lastWaiter[o] = t;
  else waiter.previous[after] = t;
  waiting.tasks[0]++;
}

export function dequeue(t: Task): void {
  const o = waiter.object[t];
  const before = waiter.previous[t];
  const after = waiter.next[t];
  if (before === 0) object.firstWaiter[o] = after;
  else waiter.next[before] = after;
  if (after === 0) object.lastWaiter[o] = before;
  else waiter.previous[after] = before;
  waiter.object[t] = 0;
  waiting.tasks[0]--;
}

/** Moves a waiter to where its present rank puts it. Returns its object if it moved, else 0. */
export function requeue(t: Task): SyncObject {
  const o = waiter.object[t];
  if (o === 0 || waiter.rank[t] === task.rank[t]) return 0;
  dequeue(t);
  enqueue(t, o);
  return o;
}

/**
 * Walking a queue from its head: whether `other` still comes before `t`, which may be in the
 * queue or about to join it.
 */
export function isAhead(other: Task, t: Task): boolean {
  return (
    other !== 0 && other !== t && (waiter.object[t] !== 0 || waiter.rank[other] <= task.rank[t])
  );
}
