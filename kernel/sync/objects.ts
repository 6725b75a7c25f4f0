// The table of shared variables and locks, and finding one by its id.
import { allocateInts, defineTable, FLOAT, INT } from "../../machine/ram.ts";
import { IDS_PER_PROCESS, MAX_SYNC_OBJECTS } from "../abi/sync.ts";
import { defineLock, Level } from "../spinlock.ts";
import { type Task, task } from "../task.ts";
import { definePool, unlink } from "./pool.ts";

/** Guards every table in this folder. With one lock, a chain of waits can be followed safely. */
export const syncLock = defineLock("sync", Level.Sync);

/** The address of a row of `object`. 0 is no object. */
export type SyncObject = number;

/** One bit each, in the order of `OBJECT_KINDS`, so that a call can accept several. */
export const Kind = {
  Variable: 1,
  Atomic: 2,
  Spinlock: 4,
  Mutex: 8,
  RwLock: 16,
  CondVar: 32,
  Semaphore: 64,
  Barrier: 128,
  Queue: 256,
} as const;

/** What became of a robust mutex. */
export const Health = { Consistent: 0, OwnerDied: 1, NotRecoverable: 2 } as const;

const STRIDE = 16;

export const object = defineTable(MAX_SYNC_OBJECTS + 1, STRIDE, {
  /** 0 in a free row. */
  id: FLOAT,
  /** A value, a count of units or messages, or how often its waiters have been woken. */
  word: FLOAT,
  kind: INT,
  /** `MutexFlag` bits. */
  flags: INT,
  /** A mutex's ceiling or 0, a barrier's parties, or a queue's capacity. */
  limit: INT,
  health: INT,
  /** How many have come to a barrier. */
  arrivals: INT,
  /** The leader of the process that may use it, or 0 for all. */
  process: INT,
  nextInProcess: INT,
  previousInProcess: INT,
  nextInBucket: INT,
  /** A heap text, for an object that processes share. */
  name: INT,
  /** Sorted by rank, and then by arrival. */
  firstWaiter: INT,
  lastWaiter: INT,
  firstHold: INT,
  /** The waiter whose inversions are being measured, or 0. */
  exposedWaiter: INT,
  firstMessage: INT,
  lastMessage: INT,
});

export const objectPool = definePool(MAX_SYNC_OBJECTS, STRIDE, object.nextInBucket);

const buckets = allocateInts(MAX_SYNC_OBJECTS);

function bucketOf(id: number): number {
  return ((id | 0) + Math.imul(id / IDS_PER_PROCESS, 7919)) & (MAX_SYNC_OBJECTS - 1);
}

/** Buckets are never wiped, so an entry counts only if its object agrees. */
function firstIn(bucket: number): SyncObject {
  const o = buckets[bucket];
  return objectPool.wasUsed(o) && object.id[o] !== 0 && bucketOf(object.id[o]) === bucket ? o : 0;
}

export function findObject(id: number): SyncObject {
  let o = firstIn(bucketOf(id));
  while (o !== 0 && object.id[o] !== id) o = object.nextInBucket[o];
  return o;
}

/** Whether it is an object, of one of the `kinds`, that the task's process may use. */
export function isUsableBy(o: SyncObject, t: Task, kinds: number): boolean {
  const process = object.process[o];
  return (object.kind[o] & kinds) !== 0 && (process === task.leader[t] || process === 0);
}

/** A zeroed object with this id, or 0 if the table is full. */
export function allocateObject(id: number): SyncObject {
  const o = objectPool.take();
  if (o === 0) return 0;
  object.clear(o, 1);
  object.nextInBucket[o] = firstIn(bucketOf(id));
  object.id[o] = id;
  buckets[bucketOf(id)] = o;
  return o;
}

export function freeObject(o: SyncObject): void {
  const bucket = bucketOf(object.id[o]);
  buckets[bucket] = unlink(buckets[bucket], object.nextInBucket, o);
  object.id[o] = 0;
  objectPool.free(o);
}
