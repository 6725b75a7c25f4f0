// Condition variables and barriers. The word counts wake-ups, so that a task which left the queue
// to run a signal handler can tell whether it has missed one.
import { Errno } from "../abi/errno.ts";
import { SyncCall } from "../abi/sync.ts";
import type { Subsystem } from "../hooks.ts";
import { SyncEvent } from "../interface/events.ts";
import { reply } from "../syscall.ts";
import { type Task, task } from "../task.ts";
import { unlock } from "./locks.ts";
import {
  findObject,
  isUsableBy,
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

function awaitWakeUp(t: Task, o: SyncObject, untilNs: number): number {
  const result = wait(t, o, Want.WakeUp, untilNs);
  if (result === -Errno.EINTR) reply(t, object.word[o]);
  return result;
}

function condWait(t: Task, o: SyncObject): number {
  if (waiter.object[t] === 0) {
    const mutex = findObject(task.arg2[t]);
    const refusal = isUsableBy(mutex, t, Kind.Mutex) ? unlock(t, mutex) : -Errno.EINVAL;
    if (refusal < 0) return refusal;
  }
  return awaitWakeUp(t, o, untilOf(task.arg1[t]));
}

function condSignal(t: Task, o: SyncObject): number {
  object.word[o]++;
  traceCall(SyncEvent.Post, t, o);
  wakeUp(o, task.arg1[t]);
  return 0;
}

function rewait(t: Task, o: SyncObject): number {
  const hasMissedOne = waiter.object[t] === 0 && object.word[o] !== task.arg2[t];
  if (!hasMissedOne) return awaitWakeUp(t, o, untilOf(task.arg1[t]));
  traceCall(SyncEvent.Take, t, o);
  return 0;
}

function arrive(t: Task, o: SyncObject): number {
  if (waiter.object[t] === 0) {
    object.arrivals[o]++;
    traceCall(SyncEvent.Post, t, o);
  }
  if (object.arrivals[o] < object.limit[o]) return awaitWakeUp(t, o, Infinity);
  object.arrivals[o] = 0;
  object.word[o]++;
  traceCall(SyncEvent.Take, t, o);
  wakeUp(o, Infinity);
  return 1;
}

export const conditionCalls: Subsystem["syscalls"] = {
  [SyncCall.CondWait]: objectCall(Kind.CondVar, condWait),
  [SyncCall.CondSignal]: objectCall(Kind.CondVar, condSignal),
  [SyncCall.Rewait]: objectCall(Kind.CondVar | Kind.Barrier, rewait),
  [SyncCall.Arrive]: objectCall(Kind.Barrier, arrive),
};
