// Shared variables, atomics, and futex(2) on an atomic. Each call is one indivisible step, so all
// fall in one order that every thread agrees on: they are sequentially consistent.

import { Errno } from "../abi/errno.ts";
import { FutexOp, NO_WAIT, SyncCall } from "../abi/sync.ts";
import type { Subsystem } from "../hooks.ts";
import { Access, SyncEvent } from "../interface/events.ts";
import { reply } from "../syscall.ts";
import { type Task, task } from "../task.ts";
import { lock, unlock } from "./locks.ts";
import {
  Kind,
  object,
  objectCall,
  type SyncObject,
  traceCall,
  untilOf,
  Want,
  waiter,
} from "./objects.ts";
import { wait, wakeUp } from "./wait.ts";

const VARIABLES = Kind.Variable | Kind.Atomic;

function traceAccess(t: Task, o: SyncObject, access: number): void {
  const bits = object.kind[o] === Kind.Variable ? access : access | Access.Atomic;
  traceCall(SyncEvent.Access, t, o, bits, object.word[o]);
}

/** A negative result would be taken for an error. */
function answer(t: Task, word: number): number {
  return word >= 0 ? word : reply(t, String(word));
}

function load(t: Task, o: SyncObject): number {
  traceAccess(t, o, Access.Read);
  return answer(t, object.word[o]);
}

function store(t: Task, o: SyncObject): number {
  object.word[o] = task.arg1[t];
  traceAccess(t, o, Access.Write);
  return 0;
}

function replace(t: Task, o: SyncObject, word: number): number {
  const old = object.word[o];
  object.word[o] = word;
  traceAccess(t, o, Access.Read | Access.Write);
  return answer(t, old);
}

function futexWait(t: Task, o: SyncObject): number {
  if (waiter.object[t] === 0) {
    traceAccess(t, o, Access.Read);
    if (object.word[o] !== task.arg2[t]) return -Errno.EAGAIN;
  }
  return wait(t, o, Want.WakeUp, untilOf(task.arg3[t]));
}

function futexLock(t: Task, o: SyncObject, untilNs: number): number {
  const result = lock(t, o, Want.Exclusive, untilNs);
  if (result === 0) object.word[o] = task.pid[t];
  return result === -Errno.EBUSY ? -Errno.EAGAIN : result;
}

function futexUnlock(t: Task, o: SyncObject): number {
  const result = unlock(t, o);
  if (result === 0) object.word[o] = 0;
  return result;
}

/** As on Linux, one word cannot have both kinds of waiter at a time. */
function futex(t: Task, o: SyncObject): number {
  const first = object.firstWaiter[o];
  const hasSleepers = first !== 0 && waiter.want[first] === Want.WakeUp;
  const isLock = object.firstOwnership[o] !== 0 || (first !== 0 && !hasSleepers);
  switch (task.arg1[t]) {
    case FutexOp.FUTEX_WAIT:
      return isLock ? -Errno.EINVAL : futexWait(t, o);
    case FutexOp.FUTEX_WAKE:
      return isLock ? -Errno.EINVAL : wakeUp(o, task.arg2[t]);
    case FutexOp.FUTEX_LOCK_PI:
      return hasSleepers ? -Errno.EINVAL : futexLock(t, o, untilOf(task.arg3[t]));
    case FutexOp.FUTEX_TRYLOCK_PI:
      return hasSleepers ? -Errno.EINVAL : futexLock(t, o, NO_WAIT);
    case FutexOp.FUTEX_UNLOCK_PI:
      return futexUnlock(t, o);
    default:
      return -Errno.ENOSYS;
  }
}

export const variableCalls: Subsystem["syscalls"] = {
  [SyncCall.Futex]: objectCall(Kind.Atomic, futex),
  [SyncCall.Load]: {
    ...objectCall(VARIABLES | Kind.Semaphore | Kind.Queue, load),
    isReadOnly: true,
  },
  [SyncCall.Store]: objectCall(VARIABLES, store),
  [SyncCall.Exchange]: objectCall(Kind.Atomic, (t, o) => replace(t, o, task.arg1[t])),
  [SyncCall.Add]: objectCall(Kind.Atomic, (t, o) => replace(t, o, object.word[o] + task.arg1[t])),
  [SyncCall.CompareExchange]: objectCall(Kind.Atomic, (t, o) =>
    object.word[o] === task.arg2[t] ? replace(t, o, task.arg1[t]) : load(t, o),
  ),
};
