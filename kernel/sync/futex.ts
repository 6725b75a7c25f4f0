// futex(2) on an atomic, for programs that build locks of their own.
import { Errno } from "../abi/errno.ts";
import { FutexOp, NO_WAIT, SyncCall } from "../abi/sync.ts";
import { Access } from "../interface/events.ts";
import { type Task, task } from "../task.ts";
import { defineObjectCall, untilOf } from "./call.ts";
import { lock, unlock } from "./locks.ts";
import { Kind, object, type SyncObject } from "./objects.ts";
import { wait, wakeUp } from "./wait.ts";
import { Want, waiter } from "./waiters.ts";
import { traceAccess } from "./words.ts";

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
  const isLock = object.firstHold[o] !== 0 || (first !== 0 && !hasSleepers);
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

defineObjectCall(SyncCall.Futex, Kind.Atomic, futex);
