// The one way to wait on an object, and what follows when its waiters or holders change.
//
// No wake-up is lost: a task looks at the object and goes to sleep under `syncLock`, and whoever
// changes the object calls `settle` under the same lock.
import { core } from "../../machine/core.ts";
import { Errno } from "../abi/errno.ts";
import { NO_WAIT } from "../abi/sync.ts";
import { LockMode, SyncEvent } from "../interface/events.ts";
import { wakeTask } from "../sched/state.ts";
import { blockUntil, cancelTimeout } from "../sleep.ts";
import { BLOCKED } from "../syscall.ts";
import { type Task, task } from "../task.ts";
import { isTraced, trace } from "../trace.ts";
import { hold, holderOf, inherits, updateBoost } from "./holds.ts";
import { watchForInversion } from "./inversion.ts";
import { Kind, object, type SyncObject } from "./objects.ts";
import { wakeThoseInTurn } from "./turns.ts";
import { dequeue, enqueue, requeue, Want, waiter } from "./waiters.ts";

/** Wakes whom it must, and passes priority down the chain of holders for as long as it changes. */
export function settle(changed: SyncObject): void {
  for (let o = changed; o !== 0; ) {
    wakeThoseInTurn(o);
    watchForInversion(o);
    const holder = inherits(o) ? holderOf(o) : 0;
    if (holder === 0) return;
    updateBoost(holder);
    o = requeue(holder);
  }
}

export function modeOf(want: number, untilNs: number): number {
  return (
    (want === Want.Shared ? LockMode.Shared : 0) | (untilNs === Infinity ? 0 : LockMode.Bounded)
  );
}

function beginWait(t: Task, o: SyncObject, want: number, untilNs: number): void {
  waiter.want[t] = want;
  waiter.isTimed[t] = untilNs === Infinity ? 0 : 1;
  enqueue(t, o);
  if (isTraced(SyncEvent.Wait)) {
    const holderPid = hold.pid[object.firstHold[o]];
    trace(SyncEvent.Wait, object.id[o], task.site[t], modeOf(want, untilNs), holderPid);
  }
  settle(o);
}

/** Takes the task out of its queue, if it is in one. `error` is 0 if it got what it wanted. */
export function endWait(t: Task, error: number): void {
  const o = waiter.object[t];
  if (o === 0) return;
  dequeue(t);
  cancelTimeout(t);
  settle(o);
  if (isTraced(SyncEvent.WaitEnd)) trace(SyncEvent.WaitEnd, object.id[o], task.pid[t], error);
}

/** Uses the CPU, without the cost of emulating each look at the lock: see `endSpin`. */
function spin(t: Task): number {
  const isInterrupted = task.pendingSignals[t] !== 0;
  task.computeLeftNs[t] = isInterrupted ? 0 : Infinity;
  return isInterrupted ? -Errno.EINTR : BLOCKED;
}

/** For a handler that cannot go on. Returns `BLOCKED`, or why the wait is over. */
export function wait(t: Task, o: SyncObject, want: number, untilNs: number): number {
  let result: number;
  if (untilNs === NO_WAIT) result = want <= Want.Shared ? -Errno.EBUSY : -Errno.EAGAIN;
  else if (object.kind[o] === Kind.Spinlock) result = spin(t);
  else if (Math.max(core.nowNs, 0) >= untilNs) result = -Errno.ETIMEDOUT;
  else result = blockUntil(t, Math.ceil(untilNs));
  if (result !== BLOCKED) endWait(t, -result);
  else if (waiter.object[t] === 0) beginWait(t, o, want, untilNs);
  return result;
}

/** Gives the first `count` waiters their `WakeUp`. Returns how many there were. */
export function wakeUp(o: SyncObject, count: number): number {
  let woken = 0;
  for (; woken < count && object.firstWaiter[o] !== 0; woken++) {
    const t = object.firstWaiter[o];
    if (isTraced(SyncEvent.Wake)) trace(SyncEvent.Wake, object.id[o], task.pid[t]);
    endWait(t, 0);
    waiter.isWoken[t] = 1;
    wakeTask(t);
  }
  return woken;
}
