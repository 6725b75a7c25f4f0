// Gates: where a steered task stops, on its CPU, until its next step is chosen.
//
// A gate is a system call that does not complete. Like a blocked call it is made again whenever
// the task runs, so it holds through preemption and migration. Steps take no time, which leaves
// their order free; what they cost is paid in lumps, which also gives other tasks their turn.
import { core, stopAt } from "../../machine/core.ts";
import { NO_WAIT } from "../abi/sync.ts";
import { Syscall } from "../abi/syscalls.ts";
import { Blocked, Event } from "../interface/events.ts";
import { START, type Steering, StepKind } from "../interface/steering.ts";
import { thisStep } from "../sched/queue.ts";
import { BLOCKED, isRestarted, type SyscallEntry } from "../syscall.ts";
import { Entry, type Task, task } from "../task.ts";
import { nameOf } from "../task-list.ts";
import { isTraced, reportFailure, trace } from "../trace.ts";
import { workload } from "../workload.ts";
import { hasGateBefore, isJoin, isTimeCall, objectOf } from "./calls.ts";
import { noteCall, noteTimeSpent, restNs } from "./spinning.ts";
import { Gate, gateOf, gates, Sequel, steered } from "./state.ts";

const LUMP_NS = 1000;

function reachStepLimit(t: Task, { maxSteps }: Steering): void {
  const pid = task.pid[t];
  const what = gates.turns[gateOf(t)] > 0 ? "spinning" : "running";
  const message = `step limit: ${nameOf(t)}[${pid}] was still ${what} after ${maxSteps} steps`;
  reportFailure({ kind: "step-limit", pid, message });
  steered.isOver[0] = 1;
  stopAt(core.nowNs);
}

function traceStep(t: Task, sequel: number): void {
  const call = sequel === Sequel.Start ? START : task.syscall[t];
  let kind: number = StepKind.GoOn;
  if (sequel === Sequel.Call) kind = task.arg1[t] === NO_WAIT ? StepKind.Try : StepKind.Call;
  trace(Event.Step, kind, task.site[t], isJoin(call) ? task.arg0[t] : objectOf(t), call);
}

function countStep(t: Task, sequel: number, steering: Steering): void {
  if (steered.isOver[0]) return;
  if (isTraced(Event.Step)) traceStep(t, sequel);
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
  const restingNs = restNs(t);
  if (restingNs === 0 && gates.owedNs[g] < LUMP_NS) return waitAtGate(t);
  gates.state[g] = restingNs === 0 ? Gate.Approaching : Gate.Resting;
  task.computeLeftNs[t] = restingNs + gates.owedNs[g];
  gates.owedNs[g] = 0;
  return BLOCKED;
}

/** Keeps the result back, so that the code after the call is a step of its own. */
function returnThroughGate(t: Task, result: number): number {
  const g = gateOf(t);
  gates.sequel[g] = Sequel.Return;
  gates.result[g] = result;
  if (task.computeLeftNs[t] === 0) return waitAtGate(t);
  gates.state[g] = Gate.Approaching;
  return BLOCKED;
}

function lookAgainThroughGate(t: Task): number {
  const g = gateOf(t);
  gates.sequel[g] = Sequel.Restart;
  // One that sleeps is on offer as soon as it is woken. One that spins comes back by itself.
  gates.state[g] = task.blockedBy[t] & Blocked.Sleeping ? Gate.Waiting : Gate.None;
  return BLOCKED;
}

function makeCall(t: Task, entry: SyscallEntry): number {
  const result = entry.handler(t);
  if (result === BLOCKED) return lookAgainThroughGate(t);
  if (!hasGateBefore(t)) return result;
  gates.owedNs[gateOf(t)] += Math.max(task.computeLeftNs[t], 1);
  task.computeLeftNs[t] = 0;
  noteCall(t, result);
  const goesOn = (task.blockedBy[t] & Blocked.Dead) === 0 && task.entry[t] !== Entry.NewProcess;
  // A task that is about to lose its CPU must be at a gate, or it could not be chosen.
  const isDisturbed = thisStep.needsReschedule || entry.settles;
  return goesOn && isDisturbed ? returnThroughGate(t, result) : result;
}

function passGate(t: Task, entry: SyscallEntry, steering: Steering): number {
  const g = gateOf(t);
  const sequel = gates.sequel[g];
  // A signal may have cut a computation short. If that was the program's own, the rest is still due.
  const isComputing = sequel === Sequel.Return && gates.state[g] === Gate.Approaching;
  if (!isComputing) task.computeLeftNs[t] = 0;
  gates.state[g] = Gate.None;
  countStep(t, sequel, steering);
  if (sequel === Sequel.Return) return gates.result[g];
  if (sequel === Sequel.Start) {
    task.entry[t] = gates.result[g];
    return 0;
  }
  if (sequel === Sequel.Call) task.entry[t] = Entry.Resume;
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

/** Holding up a job that touches nothing shared would only make it miss what analysis promises. */
function isMerelyTimed(t: Task): boolean {
  const hasDeadline = task.jobState[t] !== 0 && task.jobDeadlineNs[t] !== Infinity;
  return isTimeCall(task.syscall[t]) && (hasDeadline || task.isDeclaredLocal[t] !== 0);
}

/** Stands in for the handler of every call in `GATED_CALLS`. */
export function callThroughGate(t: Task, entry: SyscallEntry, steering: Steering): number {
  const g = gateOf(t);
  if (!isRestarted(t) && isTimeCall(task.syscall[t])) noteTimeCall(t);
  if (isMerelyTimed(t)) return entry.handler(t);
  if (core.nowNs < 0 || steering.isPlain) {
    countStep(t, isRestarted(t) ? Sequel.Restart : Sequel.Call, steering);
    gates.sequel[g] = Sequel.Restart;
    return entry.handler(t);
  }
  if (isRestarted(t)) {
    const mayPass = gates.state[g] === Gate.Open || task.pendingSignals[t] !== 0;
    return mayPass ? passGate(t, entry, steering) : waitAtGate(t);
  }
  gates.sequel[g] = Sequel.Call;
  if (hasGateBefore(t)) return approachGate(t);
  const result = entry.handler(t);
  if (result === BLOCKED) return lookAgainThroughGate(t);
  return task.blockedBy[t] & Blocked.Dead ? result : returnThroughGate(t, result);
}

/** A new task begins by coming back from the `Clone` that made it, through a gate. */
export function gateFirstStep(t: Task): void {
  const g = gateOf(t);
  gates.state[g] = Gate.Waiting;
  gates.sequel[g] = Sequel.Start;
  gates.result[g] = task.entry[t];
  task.entry[t] = Entry.Restart;
  task.syscall[t] = Syscall.Clone;
}
