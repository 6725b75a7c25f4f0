// Gates: where a steered task stops, on its CPU, until its next step is chosen.
//
// A gate is a system call that does not complete. Like a blocked call it is made again whenever
// the task runs, so it lasts through preemption and migration. Steps take no time, which leaves
// their order free. Their cost is added up and paid in batches, during which other tasks can run.

import { core, stopAt } from "../../machine/core.ts";
import { defineGlobals, defineTable, FLOAT, INT } from "../../machine/ram.ts";
import { NO_WAIT, SyncCall } from "../abi/sync.ts";
import { Syscall } from "../abi/syscalls.ts";
import { MAX_TASKS } from "../interface/config.ts";
import { Blocked, Event } from "../interface/events.ts";
import {
  type Move,
  MoveKind,
  START,
  type Steering,
  StepKind,
  TASK_LIST,
} from "../interface/steering.ts";
import { thisStep } from "../sched/core.ts";
import { withLock } from "../spinlock.ts";
import { waiter } from "../sync/objects.ts";
import { BLOCKED, isRestarted, type SyscallEntry, syscallTable, Touches } from "../syscall.ts";
import { Entry, nameOf, slotOf, type Task, task, taskListLock } from "../task.ts";
import { isTraced, reportFailure, trace } from "../trace.ts";
import { workload } from "../workload.ts";
import { backOffNs, noteCall, noteTimeSpent } from "./spinning.ts";

export const Gate = {
  None: 0,
  /** It computes, and then comes to its gate. */
  Approaching: 1,
  /** The same, for a spinner that has backed off. A change of shared state ends the computation. */
  BackedOff: 2,
  /** Whenever it is runnable, its next step is on offer. */
  Waiting: 3,
  /** Its step has been chosen. */
  Open: 4,
} as const;

/** What lies behind the gate: a call, the restart of a blocked call, a result, or the task's start. */
export const Pending = { Call: 0, Restart: 1, Return: 2, Start: 3 } as const;

const STRIDE = 16;

export const gates = defineTable(MAX_TASKS + 1, STRIDE, {
  state: INT,
  pending: INT,
  /** The call's result or, before the task's start, its `Entry`. */
  result: FLOAT,
  /** What its steps have cost since it last computed or slept. */
  owedNs: FLOAT,

  // The loop that it may be in: see spinning.ts.
  headSite: INT,
  headCall: INT,
  headObject: INT,
  stepsSinceHead: INT,
  longestLoop: INT,
  iterations: INT,
  loopSteps: INT,
  loopEffects: INT,
  versionAtHead: INT,
  loopStartNs: FLOAT,
});

export function gateOf(t: Task): number {
  return slotOf(t) * STRIDE;
}

/** Only the virtual engines are steered, and one step at a time, so nothing here needs a lock. */
export const steered = defineGlobals({
  decisions: INT,
  deviationsMade: INT,
  steps: INT,
  /** Counts the changes of shared state, any of which may end a spin. */
  stateVersion: INT,
  lastTask: INT,
  /** Whether time has been let pass, and no task has come to a gate since. */
  isPassing: INT,
  /** Whether the last choice point had no runnable task. */
  hadNoRunnableTask: INT,
  isOver: INT,
  jitterLeftNs: FLOAT,
});

function touchesOf(t: Task): number {
  return syscallTable[task.syscall[t]].touches;
}

function hasGateBefore(t: Task): boolean {
  // The end of a thread shows only to those that join it, unless it leaves a lock behind.
  if (task.syscall[t] === Syscall.ExitThread) return waiter.firstOwnership[t] !== 0;
  return touchesOf(t) !== Touches.Time && touchesOf(t) !== Touches.ThreadEnd;
}

/** The lock or variable of the task's present call, or 0. */
export function objectOf(t: Task): number {
  return touchesOf(t) === Touches.Object ? task.arg0[t] | 0 : 0;
}

function kindOf(t: Task, pending: number): number {
  if (pending === Pending.Return || pending === Pending.Start) return MoveKind.Local;
  switch (touchesOf(t)) {
    case Touches.Object:
      // Its waker has ended the wait, and no timeout could have come first.
      if (waiter.isWoken[t] && !waiter.isTimed[t]) return MoveKind.Local;
      return task.syscall[t] === SyncCall.Load ? MoveKind.Read : MoveKind.Write;
    case Touches.Target:
      return task.arg0[t] === 0 || task.arg0[t] === task.pid[t] ? MoveKind.Local : MoveKind.Global;
    case Touches.TaskList:
      return MoveKind.Write;
    case Touches.Machine:
      return MoveKind.Global;
    default:
      return MoveKind.Local;
  }
}

/** Fills in the step that lies behind the task's gate. */
export function describeStep(t: Task, move: Move): void {
  const pending = gates.pending[gateOf(t)];
  const call = pending === Pending.Start ? START : task.syscall[t];
  move.kind = kindOf(t, pending);
  move.call = call;
  move.site = task.site[t];
  move.object = call !== START && touchesOf(t) === Touches.TaskList ? TASK_LIST : objectOf(t);
  move.secondObject = call === SyncCall.CondWait && pending === Pending.Call ? task.arg2[t] | 0 : 0;
  move.joinedPid = touchesOf(t) === Touches.ThreadEnd ? task.arg0[t] | 0 : 0;
  move.holdsLock = waiter.firstOwnership[t] !== 0;
}

const BATCH_NS = 1000;

function reachStepLimit(t: Task, { maxSteps }: Steering): void {
  const pid = task.pid[t];
  const what = gates.iterations[gateOf(t)] > 0 ? "spinning" : "running";
  const name = withLock(taskListLock, () => nameOf(t));
  const message = `step limit: ${name}[${pid}] was still ${what} after ${maxSteps} steps`;
  reportFailure({ kind: "step-limit", pid, message });
  steered.isOver[0] = 1;
  stopAt(core.nowNs);
}

function traceStep(t: Task, pending: number): void {
  const call = pending === Pending.Start ? START : task.syscall[t];
  let kind: number = StepKind.GoOn;
  if (pending === Pending.Call) kind = task.arg1[t] === NO_WAIT ? StepKind.Try : StepKind.Call;
  trace(
    Event.Step,
    kind,
    task.site[t],
    touchesOf(t) === Touches.ThreadEnd ? task.arg0[t] : objectOf(t),
    call,
  );
}

function countStep(t: Task, pending: number, steering: Steering): void {
  if (steered.isOver[0]) return;
  if (isTraced(Event.Step)) traceStep(t, pending);
  if (++steered.steps[0] === steering.maxSteps) reachStepLimit(t, steering);
}

function waitAtGate(t: Task): number {
  gates.state[gateOf(t)] = Gate.Waiting;
  task.computeLeftNs[t] = Infinity;
  steered.isPassing[0] = 0;
  return BLOCKED;
}

function approachGate(t: Task): number {
  const g = gateOf(t);
  const pauseNs = backOffNs(t);
  if (pauseNs === 0 && gates.owedNs[g] < BATCH_NS) return waitAtGate(t);
  gates.state[g] = pauseNs === 0 ? Gate.Approaching : Gate.BackedOff;
  task.computeLeftNs[t] = pauseNs + gates.owedNs[g];
  gates.owedNs[g] = 0;
  return BLOCKED;
}

/** Keeps the result back, so that the code after the call is a step of its own. */
function returnThroughGate(t: Task, result: number): number {
  const g = gateOf(t);
  gates.pending[g] = Pending.Return;
  gates.result[g] = result;
  if (task.computeLeftNs[t] === 0) return waitAtGate(t);
  gates.state[g] = Gate.Approaching;
  return BLOCKED;
}

function restartThroughGate(t: Task): number {
  const g = gateOf(t);
  gates.pending[g] = Pending.Restart;
  // A sleeper's step can be chosen as soon as it is woken. A task on a spinlock calls again itself.
  gates.state[g] = task.blockedBy[t] & Blocked.Sleeping ? Gate.Waiting : Gate.None;
  return BLOCKED;
}

function makeCall(t: Task, entry: SyscallEntry): number {
  const result = entry.handler(t);
  if (result === BLOCKED) return restartThroughGate(t);
  if (!hasGateBefore(t)) return result;
  gates.owedNs[gateOf(t)] += Math.max(task.computeLeftNs[t], 1);
  task.computeLeftNs[t] = 0;
  noteCall(t, result);
  const goesOn = (task.blockedBy[t] & Blocked.Dead) === 0 && task.entry[t] !== Entry.NewProcess;
  // A task that is about to lose its CPU must be at a gate, or it could not be chosen.
  const isDisturbed = thisStep.needsReschedule || entry.awaitsReschedules;
  return goesOn && isDisturbed ? returnThroughGate(t, result) : result;
}

function passGate(t: Task, entry: SyscallEntry, steering: Steering): number {
  const g = gateOf(t);
  const pending = gates.pending[g];
  // A signal may have cut a computation short. If that was the program's own, the rest is still due.
  const isComputing = pending === Pending.Return && gates.state[g] === Gate.Approaching;
  if (!isComputing) task.computeLeftNs[t] = 0;
  gates.state[g] = Gate.None;
  countStep(t, pending, steering);
  if (pending === Pending.Return) return gates.result[g];
  if (pending === Pending.Start) {
    task.entry[t] = gates.result[g];
    return 0;
  }
  if (pending === Pending.Call) task.entry[t] = Entry.Resume;
  return makeCall(t, entry);
}

function noteTimeCall(t: Task): void {
  const isRelative = task.syscall[t] === Syscall.Compute || task.syscall[t] === Syscall.Nanosleep;
  const durationNs = task.arg0[t] - (isRelative ? 0 : core.nowNs);
  if (durationNs <= 0 || !noteTimeSpent(t, durationNs)) return;
  gates.owedNs[gateOf(t)] = 0;
  // A run of a set duration ends by itself as long as time passes.
  if (!workload.hasDefaultLimit[0]) steered.steps[0] = 0;
}

/** A job's own computing and sleeping get no gate: a hold-up there would only fake a deadline miss. */
function isTimedWork(t: Task): boolean {
  const hasDeadline = task.jobState[t] !== 0 && task.jobDeadlineNs[t] !== Infinity;
  return touchesOf(t) === Touches.Time && (hasDeadline || task.isDeclaredLocal[t] !== 0);
}

/** Stands in for the handler of every call whose order the explorer varies. */
export function callThroughGate(t: Task, entry: SyscallEntry, steering: Steering): number {
  const g = gateOf(t);
  if (!isRestarted(t) && touchesOf(t) === Touches.Time) noteTimeCall(t);
  if (isTimedWork(t)) return entry.handler(t);
  if (core.nowNs < 0 || steering.isPlain) {
    countStep(t, isRestarted(t) ? Pending.Restart : Pending.Call, steering);
    gates.pending[g] = Pending.Restart;
    return entry.handler(t);
  }
  if (isRestarted(t)) {
    const mayPass = gates.state[g] === Gate.Open || task.pendingSignals[t] !== 0;
    return mayPass ? passGate(t, entry, steering) : waitAtGate(t);
  }
  gates.pending[g] = Pending.Call;
  if (hasGateBefore(t)) return approachGate(t);
  const result = entry.handler(t);
  if (result === BLOCKED) return restartThroughGate(t);
  return task.blockedBy[t] & Blocked.Dead ? result : returnThroughGate(t, result);
}

/** A new task begins by coming back from the `Clone` that made it, through a gate. */
export function gateFirstStep(t: Task): void {
  const g = gateOf(t);
  gates.state[g] = Gate.Waiting;
  gates.pending[g] = Pending.Start;
  gates.result[g] = task.entry[t];
  task.entry[t] = Entry.Restart;
  task.syscall[t] = Syscall.Clone;
}
