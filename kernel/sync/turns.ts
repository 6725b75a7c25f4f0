// Whose turn it is at a lock, a semaphore or a queue.
//
// As with Linux's rt_mutex, nothing is handed to a sleeping task. The first waiters are woken and
// stay in the queue until they run; meanwhile only a task that outranks them can get in first.
import { Blocked } from "../interface/events.ts";
import { requestReschedule } from "../sched/queue.ts";
import { lockTask, unlockRq } from "../sched/rq.ts";
import { wakeTask } from "../sched/state.ts";
import { type Task, task } from "../task.ts";
import { hold } from "./holds.ts";
import { Health, Kind, object, type SyncObject } from "./objects.ts";
import { isAhead, Want, waiter } from "./waiters.ts";

/** How many waiters with this want could have it now. */
function supplyOf(o: SyncObject, want: number): number {
  const h = object.firstHold[o];
  if (want === Want.Exclusive) return h === 0 ? 1 : 0;
  if (want === Want.Shared) return h === 0 || hold.isShared[h] ? Infinity : 0;
  if (want === Want.Unit) return object.word[o];
  return want === Want.Room ? object.limit[o] - object.word[o] : 0;
}

/** A stopped waiter is woken in its turn, for when it continues, but keeps nobody else waiting. */
function isStopped(t: Task): boolean {
  return (task.blockedBy[t] & Blocked.Stopped) !== 0;
}

export function hasTurn(t: Task, o: SyncObject, want: number): boolean {
  let supply = supplyOf(o, want);
  if (object.kind[o] === Kind.Spinlock) return supply > 0;
  let other = object.firstWaiter[o];
  for (; supply > 0 && isAhead(other, t); other = waiter.next[other]) {
    if (isStopped(other)) continue;
    if (want === Want.Exclusive || waiter.want[other] === Want.Exclusive) return false;
    if (waiter.want[other] === want) supply--;
  }
  return supply > 0;
}

/** A spinner's core has no end of work in sight; a reschedule makes it look at the lock again. */
function endSpin(t: Task): void {
  const cpu = lockTask(t);
  task.computeLeftNs[t] = 0;
  if (task.isOnCpu[t]) requestReschedule(cpu);
  unlockRq(cpu);
}

function forEachWaiter(o: SyncObject, act: (t: Task) => void): void {
  for (let t = object.firstWaiter[o]; t !== 0; t = waiter.next[t]) act(t);
}

/** A lock goes to one writer, or to the readers that come before any writer. */
function wakeForLock(o: SyncObject): void {
  let mayWrite = supplyOf(o, Want.Exclusive) > 0;
  if (supplyOf(o, Want.Shared) === 0) return;
  for (let t = object.firstWaiter[o]; t !== 0; t = waiter.next[t]) {
    const isWriter = waiter.want[t] === Want.Exclusive;
    if (mayWrite || !isWriter) wakeTask(t);
    if (isStopped(t)) continue;
    if (isWriter) return;
    mayWrite = false;
  }
}

function wakeForCount(o: SyncObject, want: number): void {
  let supply = supplyOf(o, want);
  for (let t = object.firstWaiter[o]; supply > 0 && t !== 0; t = waiter.next[t]) {
    if (waiter.want[t] !== want) continue;
    wakeTask(t);
    if (!isStopped(t)) supply--;
  }
}

/** Wakes every waiter of which `hasTurn` is true. */
export function wakeThoseInTurn(o: SyncObject): void {
  const first = object.firstWaiter[o];
  if (first === 0 || waiter.want[first] === Want.WakeUp) return;
  if (object.health[o] === Health.NotRecoverable) forEachWaiter(o, wakeTask);
  else if (object.kind[o] === Kind.Spinlock) {
    if (object.firstHold[o] === 0) forEachWaiter(o, endSpin);
  } else if (waiter.want[first] <= Want.Shared) wakeForLock(o);
  else {
    wakeForCount(o, Want.Unit);
    wakeForCount(o, Want.Room);
  }
}
