// Shared variables and atomics. Each call is one indivisible step, so all fall in one order that
// every thread agrees on: they are sequentially consistent.

import { SyncCall } from "../abi/sync.ts";
import type { Subsystem } from "../hooks.ts";
import { Access, SyncEvent } from "../interface/events.ts";
import { reply } from "../syscall.ts";
import { type Task, task } from "../task.ts";
import { followWord, futexCall } from "./futex.ts";
import { Kind, object, objectCall, type SyncObject, traceCall } from "./objects.ts";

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
  const old = object.word[o];
  object.word[o] = task.arg1[t];
  traceAccess(t, o, Access.Write);
  if (object.kind[o] === Kind.Atomic) followWord(t, o, old);
  return 0;
}

function replace(t: Task, o: SyncObject, word: number): number {
  const old = object.word[o];
  object.word[o] = word;
  traceAccess(t, o, Access.Read | Access.Write);
  followWord(t, o, old);
  return answer(t, old);
}

export const variableCalls: Subsystem["syscalls"] = {
  [SyncCall.Futex]: futexCall,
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
