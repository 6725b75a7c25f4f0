// Which system calls have a gate, and what their steps can touch.
import { SyncCall } from "../abi/sync.ts";
import { Syscall } from "../abi/syscalls.ts";
import { type Move, MoveKind, START, TASK_LIST } from "../interface/steering.ts";
import { waiter } from "../sync/waiters.ts";
import { type Task, task } from "../task.ts";
import { gateOf, gates, Sequel } from "./state.ts";

const Scope = {
  /** The order of the call is of no consequence, but that of the code after it may be. */
  Afterwards: 1,
  /** Only a global step can change its outcome. */
  Own: 2,
  /** The object in its first argument. */
  Object: 3,
  /** The task in its first argument. */
  Target: 4,
  TaskList: 5,
  Machine: 6,
} as const;

const { Create, StartThread, Join, Cancel, ...objectCalls } = SyncCall;

const TIME_CALLS: readonly number[] = [
  Syscall.Compute,
  Syscall.ComputeUntil,
  Syscall.Nanosleep,
  Syscall.ClockNanosleep,
];

const CALLS_BY_SCOPE: readonly [scope: number, calls: readonly number[]][] = [
  [Scope.Afterwards, [...TIME_CALLS, Syscall.Join, Join]],
  [Scope.Own, [Syscall.SchedYield, Syscall.Wait, Syscall.Pause, Syscall.SigAction]],
  [Scope.Object, Object.values(objectCalls)],
  [
    Scope.Target,
    [
      Syscall.SchedSetScheduler,
      Syscall.SchedSetParam,
      Syscall.SchedSetAttr,
      Syscall.SchedSetAffinity,
      Syscall.SetPriority,
    ],
  ],
  [Scope.TaskList, [Syscall.Clone, Syscall.Spawn, StartThread]],
  [
    Scope.Machine,
    [
      Syscall.Kill,
      Syscall.Exec,
      Syscall.ExitGroup,
      Syscall.ExitThread,
      Syscall.SetCpuOnline,
      Syscall.SetPartition,
      Cancel,
    ],
  ],
];

/** By the number of the call. */
const scopes: number[] = [];
for (const [scope, calls] of CALLS_BY_SCOPE) for (const call of calls) scopes[call] = scope;

export const GATED_CALLS: readonly number[] = CALLS_BY_SCOPE.flatMap(([, calls]) => calls);

export function hasGateBefore(t: Task): boolean {
  // The end of a thread shows only to those that join it, unless it leaves a lock behind.
  if (task.syscall[t] === Syscall.ExitThread) return waiter.firstHold[t] !== 0;
  return scopes[task.syscall[t]] !== Scope.Afterwards;
}

export function isTimeCall(call: number): boolean {
  return scopes[call] === Scope.Afterwards && !isJoin(call);
}

export function isJoin(call: number): boolean {
  return call === Join || call === Syscall.Join;
}

/** The lock or variable of the task's present call, or 0. */
export function objectOf(t: Task): number {
  return scopes[task.syscall[t]] === Scope.Object ? task.arg0[t] | 0 : 0;
}

function kindOf(t: Task, sequel: number): number {
  if (sequel === Sequel.Return || sequel === Sequel.Start) return MoveKind.Local;
  switch (scopes[task.syscall[t]]) {
    case Scope.Object:
      // Its waker has ended the wait, and no timeout could have come first.
      if (waiter.isWoken[t] && !waiter.isTimed[t]) return MoveKind.Local;
      return task.syscall[t] === SyncCall.Load ? MoveKind.Read : MoveKind.Write;
    case Scope.Target:
      return task.arg0[t] === 0 || task.arg0[t] === task.pid[t] ? MoveKind.Local : MoveKind.Global;
    case Scope.TaskList:
      return MoveKind.Write;
    case Scope.Machine:
      return MoveKind.Global;
    default:
      return MoveKind.Local;
  }
}

/** Fills in the step that lies behind the task's gate. */
export function describeStep(t: Task, move: Move): void {
  const sequel = gates.sequel[gateOf(t)];
  const call = sequel === Sequel.Start ? START : task.syscall[t];
  move.kind = kindOf(t, sequel);
  move.call = call;
  move.site = task.site[t];
  move.object = scopes[call] === Scope.TaskList ? TASK_LIST : objectOf(t);
  move.secondObject = call === SyncCall.CondWait && sequel === Sequel.Call ? task.arg2[t] | 0 : 0;
  move.joinedPid = isJoin(call) ? task.arg0[t] | 0 : 0;
  move.holdsLock = waiter.firstHold[t] !== 0;
}
