// The log records and notes of locks and shared variables. This file touches no RAM.
//
// Unless a record names a pid, it is about the task that was running. A site is a source position.
import type { ObjectKind } from "./abi/sync.ts";

export const SyncEvent = {
  /** A wait begins. a: object; b: site; c: `LockMode` bits; d: the pid that holds it, or 0. */
  Wait: 20,
  /** a: object; b: pid; c: 0 if it got what it waited for, else an error number. */
  WaitEnd: 21,
  /** Not for a lock that it holds already. a: lock; b: site; c: `LockMode` bits. */
  Acquire: 22,
  /** Also when the holder of a robust mutex dies. a: lock; b: the holder's pid; c: `LockMode` bits. */
  Release: 23,
  /** a: variable or atomic; b: site; c: `Access` bits; d: its value afterwards. */
  Access: 24,
  /** What the task has done so far comes before every later `Take`. a: object; b: site. */
  Post: 25,
  /** a: object; b: site. */
  Take: 26,
  /** What the task has done so far comes before what the woken one does. a: object; b: woken pid. */
  Wake: 27,
  /** a: the pid of a thread or child process that has ended; b: site. */
  Join: 28,
  /** a: object. Its id may come again, after a new note. */
  Destroy: 29,
  /**
   * A lock's first waiter was kept waiting by a lower-priority task that ran instead of the holder.
   * a: lock; b: the waiter's pid; c: that task's pid; d: for how many nanoseconds, up to now.
   */
  Inversion: 30,
} as const;

/** `Bounded` is a try or a timed call, which cannot wait for ever. */
export const LockMode = { Shared: 1, Bounded: 2 } as const;

export const Access = { Read: 1, Write: 2, Atomic: 4 } as const;

/** One thread of a deadlock, and the thread that it waits for. */
export interface DeadlockLink {
  readonly pid: number;
  readonly site: number;
  /** The lock, or 0 for a join. */
  readonly id: number;
  readonly blocker: number;
  /** Where the blocker took the lock or, if it is only ahead in the queue, asked for it. */
  readonly blockerSite: number;
  readonly blockerState: "holds" | "queued" | "exited";
}

export type SyncNote =
  /** Comes before any record that names the object. `site` is where it was first used. */
  | {
      readonly kind: "sync-object";
      readonly id: number;
      readonly type: ObjectKind;
      readonly name: string;
      readonly site: number;
    }
  /** A cycle, or a single wait for a lock whose holder has exited. */
  | { readonly kind: "deadlock"; readonly links: readonly DeadlockLink[] };
