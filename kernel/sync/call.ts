// What the system calls on objects have in common: the lock, the lookup and the cost.
import { core } from "../../machine/core.ts";
import { defineGlobals, FLOAT } from "../../machine/ram.ts";
import { Errno } from "../abi/errno.ts";
import { SYNC_COST_NS } from "../abi/sync.ts";
import { acquire, release } from "../spinlock.ts";
import { BLOCKED, defineSyscall } from "../syscall.ts";
import { defineSetting } from "../sysctl.ts";
import { type Task, task } from "../task.ts";
import { isTraced, trace } from "../trace.ts";
import { findObject, isUsableBy, object, type SyncObject, syncLock } from "./objects.ts";
import { waiter } from "./waiters.ts";

const cost = defineGlobals({ ns: FLOAT });
defineSetting("kernel.sync_cost_ns", cost.ns, [0, 1e9], () => SYNC_COST_NS);

/** Called under `syncLock`, with the object that the first argument names. */
type ObjectHandler = (t: Task, o: SyncObject) => number;

function run(t: Task, kinds: number, handler: ObjectHandler): number {
  // Before the lookup: the waker may have destroyed the object since.
  if (waiter.isWoken[t]) {
    waiter.isWoken[t] = 0;
    return 0;
  }
  const o = findObject(task.arg0[t]);
  return isUsableBy(o, t, kinds) ? handler(t, o) : -Errno.EINVAL;
}

/** `kinds` has the `Kind` bits that the call accepts. One that `takes` is free when it succeeds. */
export function defineObjectCall(
  nr: number,
  kinds: number,
  handler: ObjectHandler,
  { takes = false } = {},
): void {
  defineSyscall(nr, (t) => {
    acquire(syncLock);
    const hasWaited = (waiter.object[t] | waiter.isWoken[t]) !== 0;
    const result = run(t, kinds, handler);
    if (result !== BLOCKED) {
      const isFree = hasWaited || (takes && result >= 0) || core.nowNs < 0;
      task.computeLeftNs[t] = isFree ? 0 : cost.ns[0];
    }
    release(syncLock);
    return result;
  });
}

/** The `untilNs` in an argument. What is no time has passed already. */
export function untilOf(argument: number): number {
  return Number.isNaN(argument) ? 0 : argument;
}

/** For the records whose fields start with the object and the caller's site. */
export function traceCall(type: number, t: Task, o: SyncObject, c = 0, d = 0): void {
  if (isTraced(type)) trace(type, object.id[o], task.site[t], c, d);
}
