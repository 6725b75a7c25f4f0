// Waiting to be woken: condition variables and barriers.
import { Errno } from "../../kernel/abi/errno.ts";
import { SyncCall } from "../../kernel/abi/sync.ts";
import { lastCall, type Operation, trap } from "../call.ts";
import { nanoseconds, rejectArgument } from "../check.ts";
import { Mutex } from "./locks.ts";
import { idOf, type ObjectOptions, SyncObject, wholeNumber } from "./object.ts";

/** Gives the call's result or a negated error number, going back to wait after a signal handler. */
function* awaitWakeUp(nr: number, id: number, untilNs: number, mutexId = 0): Operation<number> {
  const errno = lastCall.errno;
  let result = yield* trap(nr, id, untilNs, mutexId);
  const failedWith = (error: number): boolean => result < 0 && lastCall.errno === error;
  while (failedWith(Errno.EINTR)) {
    result = yield* trap(SyncCall.Rewait, id, untilNs, Number(lastCall.reply));
    // It was opened, and then destroyed, while the handler ran.
    if (failedWith(Errno.EINVAL)) result = 0;
  }
  if (result < 0) result = -lastCall.errno;
  lastCall.errno = errno;
  return result;
}

/** It has no memory: a signal that finds no waiter is lost. Wait in a loop that tests a condition. */
export class CondVar extends SyncObject {
  constructor(options: string | ObjectOptions = {}) {
    super("CondVar", { kind: "condvar" }, options);
  }

  /** Unlocks the mutex and sleeps, in one step; then locks it again. */
  wait(mutex: Mutex): Operation<number> {
    return this.waitUntil(mutex, Infinity);
  }

  /** Gives ETIMEDOUT at `timeNs`, on the clock of `now`, with the mutex locked again. */
  *waitUntil(mutex: Mutex, timeNs: number): Operation<number> {
    if (!(mutex instanceof Mutex)) rejectArgument("wait", "a CondVar needs a Mutex", mutex);
    const untilNs = nanoseconds("waitUntil", "the time", timeNs);
    const id = yield* this.register();
    const result = yield* awaitWakeUp(SyncCall.CondWait, id, untilNs, yield* idOf(mutex));
    if (result < 0 && result !== -Errno.ETIMEDOUT) return -result;
    return (yield* mutex.lock()) || Math.abs(result);
  }

  /** Wakes the waiter with the highest priority. */
  signal(): Operation<number> {
    return this.call(SyncCall.CondSignal, 1);
  }

  broadcast(): Operation<number> {
    return this.call(SyncCall.CondSignal, Infinity);
  }
}

export class Barrier extends SyncObject {
  constructor(parties: number, options: string | ObjectOptions = {}) {
    const limit = wholeNumber("Barrier", "the number of parties", parties, 1);
    super("Barrier", { kind: "barrier", limit }, options);
  }

  /** Sleeps until all parties have come. Gives true to the last of them. */
  *wait(): Operation<boolean> {
    const result = yield* awaitWakeUp(SyncCall.Arrive, yield* this.register(), Infinity);
    if (result < 0) this.fail(-result);
    return result === 1;
  }
}
