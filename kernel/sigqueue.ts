// The signals that are pending for a process and its threads, in the order in which they came.
// All of it is guarded by `taskListLock`.
import { definePool, defineTable, FLOAT, INT, rowsOf, unlink } from "../machine/ram.ts";
import type { SignalInfo } from "./abi/signals.ts";
import { onSignalGone, type ProgramTimer } from "./posix-timers.ts";
import { assertHeld } from "./spinlock.ts";
import { signalling, type Task, task, taskListLock } from "./task.ts";

/** The address of a pending signal. */
export type Pending = number;

const MAX_PENDING = 2 ** 16;
const STRIDE = 8;

export const pending = defineTable(MAX_PENDING + 1, STRIDE, {
  next: INT,
  signal: INT,
  /** Whether it was sent to one thread, and so cannot pass to another. */
  isPrivate: INT,
  /** The thread that is to take it. 0 while all of them block it. */
  thread: INT,
  code: INT,
  senderPid: INT,
  timer: INT,
  value: FLOAT,
});
export const pendingPool = definePool(MAX_PENDING, STRIDE, pending.next);

export interface Origin {
  /** One of `SignalCode`. */
  readonly code: number;
  readonly pid?: number;
  readonly value?: number;
  readonly timer?: ProgramTimer;
  readonly isPrivate?: boolean;
}

export function pendingOf(leader: Task): Pending[] {
  return rowsOf(signalling.firstPending[leader], pending.next);
}

/** Returns 0 if memory is short. */
export function enqueueSignal(t: Task, signal: number, origin: Origin): Pending {
  assertHeld(taskListLock);
  const leader = task.leader[t];
  const p = pendingPool.take();
  if (p === 0) return 0;
  pending.next[p] = 0;
  pending.signal[p] = signal;
  pending.isPrivate[p] = origin.isPrivate ? 1 : 0;
  pending.thread[p] = t;
  pending.code[p] = origin.code;
  pending.senderPid[p] = origin.pid ?? 0;
  pending.timer[p] = origin.timer ?? 0;
  pending.value[p] = origin.value ?? 0;
  if (signalling.firstPending[leader] === 0) signalling.firstPending[leader] = p;
  else pending.next[signalling.lastPending[leader]] = p;
  signalling.lastPending[leader] = p;
  return p;
}

/** `isTaken` tells a signal that a thread gets from one that is thrown away. */
export function dequeueSignal(leader: Task, p: Pending, isTaken: boolean): SignalInfo {
  assertHeld(taskListLock);
  signalling.firstPending[leader] = unlink(signalling.firstPending[leader], pending.next, p);
  if (signalling.lastPending[leader] === p)
    signalling.lastPending[leader] = pendingOf(leader).at(-1) ?? 0;
  const info = {
    signal: pending.signal[p],
    code: pending.code[p],
    pid: pending.senderPid[p],
    value: pending.value[p],
    overrun: pending.timer[p] === 0 ? 0 : onSignalGone(pending.timer[p], isTaken),
  };
  pendingPool.free(p);
  return info;
}

export function discardSignals(leader: Task, matches: (p: Pending) => boolean): void {
  for (const p of pendingOf(leader)) if (matches(p)) dequeueSignal(leader, p, false);
}

/** Of those that match: a thread's own before its process's, then the lowest, then the oldest. */
export function nextSignal(leader: Task, matches: (p: Pending) => boolean): Pending {
  const order = (p: Pending): number => pending.signal[p] - 256 * pending.isPrivate[p];
  let best = 0;
  for (let p = signalling.firstPending[leader]; p !== 0; p = pending.next[p]) {
    if ((best === 0 || order(p) < order(best)) && matches(p)) best = p;
  }
  return best;
}
