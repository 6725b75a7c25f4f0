// What a steered run keeps. It is all in RAM, since on `threads` any worker may take any step.
// Only the virtual engines are steered, and one step at a time, so none of it needs a lock.
import { defineGlobals, defineTable, FLOAT, INT } from "../../machine/ram.ts";
import { MAX_TASKS } from "../interface/config.ts";
import { slotOf, type Task } from "../task.ts";

export const Gate = {
  None: 0,
  /** It computes, and then comes to its gate. */
  Approaching: 1,
  /** The same, for a spinning task. News ends the computation. */
  Resting: 2,
  /** Whenever it is runnable, its next step is on offer. */
  Waiting: 3,
  /** Its step has been chosen. */
  Open: 4,
} as const;

/** What lies behind the gate: a call, a blocked call's next look, a result, or the task's start. */
export const Sequel = { Call: 0, Restart: 1, Return: 2, Start: 3 } as const;

const STRIDE = 16;

export const gates = defineTable(MAX_TASKS + 1, STRIDE, {
  state: INT,
  sequel: INT,
  /** The call's result or, before the task's start, its `Entry`. */
  result: FLOAT,
  /** What its steps have cost since it last computed or slept. */
  owedNs: FLOAT,

  // See spinning.ts.
  anchorSite: INT,
  anchorCall: INT,
  anchorObject: INT,
  stepsSinceAnchor: INT,
  longestLoop: INT,
  turns: INT,
  loopSteps: INT,
  loopEffects: INT,
  newsAtAnchor: INT,
  loopStartNs: FLOAT,
});

export function gateOf(t: Task): number {
  return slotOf(t) * STRIDE;
}

export const steered = defineGlobals({
  decisions: INT,
  deviationsMade: INT,
  steps: INT,
  /** Counts the steps that a spinning task may have been waiting for. */
  news: INT,
  lastTask: INT,
  /** Whether time has been let pass, and no task has come to a gate since. */
  isPassing: INT,
  /** Whether the last choice point had nothing to offer but time. */
  wasQuiet: INT,
  isOver: INT,
  jitterLeftNs: FLOAT,
});
