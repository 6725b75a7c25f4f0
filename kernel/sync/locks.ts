// Mutexes, spinlocks and read-write locks. Where POSIX leaves a case open, glibc is the model.
import { Errno } from "../abi/errno.ts";
import { isRealTimePolicy } from "../abi/sched.ts";
import { MutexFlag, NO_WAIT, SyncCall } from "../abi/sync.ts";
import { LockMode, SyncEvent } from "../interface/events.ts";
import { BLOCKED } from "../syscall.ts";
import { type Task, task } from "../task.ts";
import { isTraced, trace } from "../trace.ts";
import { defineObjectCall, traceCall, untilOf } from "./call.ts";
import { deadlockIfLocking, deadlockOf, reportDeadlock } from "./deadlock.ts";
import {
  abandonHold,
  addLockHold,
  findHold,
  hasProtocol,
  hold,
  inherits,
  type LockHold,
  removeLockHold,
  updateBoost,
} from "./holds.ts";
import { Health, Kind, object, type SyncObject } from "./objects.ts";
import { hasTurn } from "./turns.ts";
import { endWait, modeOf, settle, wait } from "./wait.ts";
import { Want, waiter } from "./waiters.ts";

/** What a holder gets for locking again, or `BLOCKED` if it must wait like any other task. */
function relock(h: LockHold, want: number, isTry: boolean): number {
  const flags = object.flags[hold.object[h]];
  if (flags & MutexFlag.Recursive || (hold.isShared[h] && want === Want.Shared)) {
    hold.depth[h]++;
    return 0;
  }
  const isWriter = object.kind[hold.object[h]] === Kind.RwLock && !hold.isShared[h];
  if (!isWriter && !(flags & MutexFlag.ErrorCheck)) return BLOCKED;
  return isTry && !(flags & (MutexFlag.Inherit | MutexFlag.Robust)) ? -Errno.EBUSY : -Errno.EDEADLK;
}

function violatesCeiling(t: Task, o: SyncObject): boolean {
  const ceiling = object.limit[o];
  return ceiling !== 0 && (!isRealTimePolicy(task.policy[t]) || task.rtPriority[t] > ceiling);
}

function giveUp(t: Task, error: number): number {
  endWait(t, error);
  return -error;
}

function take(t: Task, o: SyncObject, want: number, untilNs: number): number {
  if (!addLockHold(o, t, want === Want.Shared)) return giveUp(t, Errno.EAGAIN);
  if (waiter.object[t] !== 0) endWait(t, 0);
  else if (object.firstWaiter[o] !== 0) settle(o);
  traceCall(SyncEvent.Acquire, t, o, modeOf(want, untilNs));
  if (object.limit[o] !== 0) updateBoost(t);
  return object.health[o] === Health.OwnerDied ? -Errno.EOWNERDEAD : 0;
}

function waitForLock(t: Task, o: SyncObject, want: number, untilNs: number): number {
  const mayDeadlock = untilNs === Infinity && waiter.object[t] === 0;
  const deadlock = mayDeadlock ? deadlockIfLocking(t, o, want) : undefined;
  // A futex's caller is told, and may recover.
  if (deadlock && object.kind[o] === Kind.Atomic) return -Errno.EDEADLK;
  const result = wait(t, o, want, untilNs);
  if (deadlock && result === BLOCKED) {
    const isCheckedByKernel = inherits(o) && (object.flags[o] & MutexFlag.ErrorCheck) !== 0;
    reportDeadlock(deadlock, isCheckedByKernel && deadlock[0].blockerState !== "exited");
  }
  return result;
}

export function lock(t: Task, o: SyncObject, want: number, untilNs: number): number {
  if (waiter.object[t] === 0) {
    const h = findHold(o, t);
    const result = h === 0 ? BLOCKED : relock(h, want, untilNs === NO_WAIT);
    if (result !== BLOCKED) return result;
    if (violatesCeiling(t, o)) return -Errno.EINVAL;
  }
  if (object.health[o] === Health.NotRecoverable) return giveUp(t, Errno.ENOTRECOVERABLE);
  return hasTurn(t, o, want) ? take(t, o, want, untilNs) : waitForLock(t, o, want, untilNs);
}

export function releaseHold(h: LockHold): void {
  const o = hold.object[h];
  const holder = hold.task[h];
  const mode = hold.isShared[h] ? LockMode.Shared : 0;
  if (isTraced(SyncEvent.Release)) trace(SyncEvent.Release, object.id[o], hold.pid[h], mode);
  removeLockHold(h);
  if (object.firstWaiter[o] !== 0) settle(o);
  if (holder !== 0 && hasProtocol(o)) updateBoost(holder);
}

export function unlock(t: Task, o: SyncObject): number {
  const isUnchecked = object.kind[o] === Kind.Mutex && object.flags[o] === 0 && !hasProtocol(o);
  const h = isUnchecked ? object.firstHold[o] : findHold(o, t);
  if (h === 0) return isUnchecked ? 0 : -Errno.EPERM;
  if (--hold.depth[h] > 0) return 0;
  if (object.health[o] === Health.OwnerDied) object.health[o] = Health.NotRecoverable;
  releaseHold(h);
  return 0;
}

function strandWaiters(o: SyncObject): void {
  for (let t = object.firstWaiter[o]; t !== 0; t = waiter.next[t]) {
    const deadlock = deadlockOf(t);
    if (!deadlock) continue;
    reportDeadlock(deadlock, inherits(o));
    return;
  }
}

/** For a task that will never unlock: a robust mutex passes on, and any other lock stays held. */
export function forfeitLocks(t: Task): void {
  while (waiter.firstHold[t] !== 0) {
    const h = waiter.firstHold[t];
    const o = hold.object[h];
    abandonHold(h);
    if (object.flags[o] & MutexFlag.Robust) {
      object.health[o] = Health.OwnerDied;
      releaseHold(h);
    } else strandWaiters(o);
  }
}

function makeConsistent(t: Task, o: SyncObject): number {
  if (object.health[o] !== Health.OwnerDied || findHold(o, t) === 0) return -Errno.EINVAL;
  object.health[o] = Health.Consistent;
  return 0;
}

function lockCall(t: Task, o: SyncObject): number {
  const isShared = task.arg2[t] === 1 && object.kind[o] === Kind.RwLock;
  const untilNs = untilOf(task.arg1[t]);
  const isTimed = untilNs !== Infinity && untilNs !== NO_WAIT;
  if (isTimed && object.kind[o] === Kind.Spinlock) return -Errno.EINVAL;
  return lock(t, o, isShared ? Want.Shared : Want.Exclusive, untilNs);
}

const LOCKS = Kind.Spinlock | Kind.Mutex | Kind.RwLock;
defineObjectCall(SyncCall.Lock, LOCKS, lockCall, { takes: true });
defineObjectCall(SyncCall.Unlock, LOCKS, unlock);
defineObjectCall(SyncCall.MakeConsistent, Kind.Mutex, makeConsistent);
