// Noticing a task that goes round a loop and changes nothing.
//
// One of the task's recent calls is its anchor, and coming back to the anchor is a turn. The anchor
// moves on if it is not met again soon enough, with twice the patience each time, as in Brent's
// cycle detection. A task that has spun for long rests between turns, so that waiting out a second
// takes hundreds of steps and not millions.
import { core } from "../../machine/core.ts";
import { SyncCall } from "../abi/sync.ts";
import { Syscall } from "../abi/syscalls.ts";
import { isTimerArmed } from "../hrtimer.ts";
import { Blocked } from "../interface/events.ts";
import { sleepTimerOf } from "../sleep.ts";
import { type Task, task } from "../task.ts";
import { allTasks } from "../task-list.ts";
import { objectOf } from "./calls.ts";
import { gateOf, gates, steered } from "./state.ts";

/** What the steps of a loop have done. `Acts` is what may leave no mark, like a lock and an unlock. */
const Effect = { Looks: 1, Acts: 2, ReadsClock: 4, Changes: 8 } as const;

/** A loop that acts may well be doing real work on plain variables, so it gets more rope. */
const LOOKING = { turnsToSpin: 4, stepsToRest: 1000 };
const ACTING = { turnsToSpin: 32, stepsToRest: 20_000 };
const LONGEST_LOOP_STEPS = 1024;
/** A longer computation or sleep is work in itself, and not a pause between two looks. */
const LONGEST_PAUSE_NS = 50e3;
/** A rest is this share of the time spun so far, and a loop that watches the clock is that late. */
const REST_SHARE = 1 / 32;
/** Of the steps of a spin that has ended, so that many waits do not add up to the step limit. */
const FORGIVEN_SHARE = 15 / 16;

function limitsOf(g: number): typeof LOOKING {
  return gates.loopEffects[g] & Effect.Acts ? ACTING : LOOKING;
}

function isAtAnchor(t: Task, g: number): boolean {
  return (
    gates.anchorCall[g] === task.syscall[t] &&
    gates.anchorSite[g] === task.site[t] &&
    gates.anchorObject[g] === objectOf(t)
  );
}

function endTurns(g: number): void {
  const hasWaited =
    gates.turns[g] >= limitsOf(g).turnsToSpin && gates.loopEffects[g] & Effect.Looks;
  const forgiven = hasWaited ? Math.floor(gates.loopSteps[g] * FORGIVEN_SHARE) : 0;
  steered.steps[0] = Math.max(steered.steps[0] - forgiven, 0);
  gates.turns[g] = 0;
  gates.loopSteps[g] = 0;
}

function leaveLoop(g: number): void {
  endTurns(g);
  gates.anchorCall[g] = 0;
  gates.longestLoop[g] = 0;
}

function dropAnchor(t: Task, g: number): void {
  gates.anchorCall[g] = task.syscall[t];
  gates.anchorSite[g] = task.site[t];
  gates.anchorObject[g] = objectOf(t);
  gates.longestLoop[g] = Math.min(2 * gates.longestLoop[g] + 1, LONGEST_LOOP_STEPS);
  endTurns(g);
  gates.loopEffects[g] = 0;
  gates.loopStartNs[g] = core.nowNs;
}

function effectOf(t: Task, result: number): number {
  const call = task.syscall[t];
  if (result < 0 || call === SyncCall.Load || call === Syscall.SchedYield) return Effect.Looks;
  switch (call) {
    case SyncCall.Exchange:
      return result === task.arg1[t] ? Effect.Looks : Effect.Changes;
    case SyncCall.CompareExchange:
      return result === task.arg2[t] ? Effect.Changes : Effect.Looks;
    case SyncCall.Add:
      return task.arg1[t] === 0 ? Effect.Looks : Effect.Changes;
    case SyncCall.Lock:
    case SyncCall.Unlock:
    case SyncCall.Down:
    case SyncCall.Up:
      return Effect.Acts;
    case Syscall.Wait:
      return result === 0 ? Effect.Looks : Effect.Changes;
    default:
      return Effect.Changes;
  }
}

/** Call when a call with a gate before it has completed. */
export function noteCall(t: Task, result: number): void {
  const g = gateOf(t);
  const effect = effectOf(t, result);
  if (effect === Effect.Changes) {
    steered.news[0]++;
    leaveLoop(g);
    return;
  }
  const isTurn = isAtAnchor(t, g);
  if (isTurn) gates.turns[g]++;
  if (isTurn || ++gates.stepsSinceAnchor[g] > gates.longestLoop[g]) {
    if (!isTurn) dropAnchor(t, g);
    gates.stepsSinceAnchor[g] = 0;
  }
  gates.loopSteps[g]++;
  gates.loopEffects[g] |= effect;
  if (effect === Effect.Acts && gates.turns[g] === 0) steered.news[0]++;
  if (gates.stepsSinceAnchor[g] === 0) gates.newsAtAnchor[g] = steered.news[0];
}

/** Call when the task begins to compute or sleep. Returns whether that is more than a pause. */
export function noteTimeSpent(t: Task, durationNs: number): boolean {
  const g = gateOf(t);
  const isPause = durationNs <= LONGEST_PAUSE_NS && (gates.loopEffects[g] & Effect.Looks) !== 0;
  if (isPause) gates.loopEffects[g] |= Effect.Acts;
  else leaveLoop(g);
  return !isPause;
}

export function noteClockRead(t: Task): void {
  gates.loopEffects[gateOf(t)] |= Effect.ReadsClock;
}

export function hasNews(t: Task): boolean {
  return gates.newsAtAnchor[gateOf(t)] !== steered.news[0];
}

/** Whether its present call begins yet another turn, in which it will see what it saw before. */
export function isSpinning(t: Task): boolean {
  const g = gateOf(t);
  return gates.turns[g] >= limitsOf(g).turnsToSpin && !hasNews(t) && isAtAnchor(t, g);
}

function mayActLater(t: Task): boolean {
  if (task.hasBegunExit[t]) return false;
  if (task.blockedBy[t] === 0) return gates.turns[gateOf(t)] < LOOKING.turnsToSpin;
  return task.blockedBy[t] !== Blocked.Sleeping || isTimerArmed(sleepTimerOf(t));
}

/** How long the task should rest before its present call, or 0. */
export function restNs(t: Task): number {
  const g = gateOf(t);
  if (gates.loopSteps[g] < limitsOf(g).stepsToRest || !isSpinning(t)) return 0;
  // A loop that time cannot end either ends by itself or meets the step limit.
  if (!(gates.loopEffects[g] & Effect.ReadsClock) && !allTasks().some(mayActLater)) return 0;
  return Math.ceil((core.nowNs - gates.loopStartNs[g]) * REST_SHARE);
}
