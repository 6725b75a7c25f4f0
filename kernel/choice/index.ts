// Steering: running the machine on a schedule that is chosen step by step.
// Without `BootConfig.steering`, nothing here is on any path.
import { board, core, Halt } from "../../machine/core.ts";
import { connectSteering } from "../../machine/virtual-engine.ts";
import { Syscall } from "../abi/syscalls.ts";
import type { Subsystem } from "../hooks.ts";
import { FIRST_PID } from "../interface/config.ts";
import { type Chooser, MoveKind, type Steering } from "../interface/steering.ts";
import { syncModules } from "../modules/loader.ts";
import { priorities } from "../sched/attributes.ts";
import { type SyscallEntry, type SyscallHandler, syscallTable, Touches } from "../syscall.ts";
import { reportFailure } from "../trace.ts";
import { workload } from "../workload.ts";
import { callThroughGate, gateFirstStep, gateOf, gates, steered } from "./gates.ts";
import {
  isStepUnderWay,
  makeMove,
  offerSteps,
  offerWakeUps,
  point,
  resumeSpinner,
} from "./moves.ts";
import { noteClockRead } from "./spinning.ts";

let plan: Steering | undefined;
let chooser: Chooser | undefined;
/** The entries of the system call table that gates have replaced. */
const ungated = new Map<number, SyscallEntry>();

/** Has this thread's `inline` machines ask `next`, and not follow their steering's deviations. */
export function connectChooser(next: Chooser | undefined): void {
  chooser = next;
}

function followDeviations({ deviations }: Steering): number {
  const deviation = deviations[steered.deviationsMade[0]];
  if (point.count === 1 || deviation?.[0] !== point.decision) return point.usual;
  steered.deviationsMade[0]++;
  const index = point.indexOf(deviation[1]);
  return index < 0 ? point.usual : index;
}

/** Returns whether a task was set going, rather than time let pass. */
function decide(): boolean {
  const hasNoRunnableTask = point.count === 1 && point.moves[0].kind === MoveKind.Pass;
  if (hasNoRunnableTask && steered.hadNoRunnableTask[0]) return false;
  steered.hadNoRunnableTask[0] = hasNoRunnableTask ? 1 : 0;
  point.decision = steered.decisions[0];
  const index = chooser ? chooser.choose(point) : followDeviations(plan as Steering);
  if (point.count > 1) steered.decisions[0]++;
  syncModules();
  return makeMove(index);
}

/** `nextNs` is the present if timers are about to fire, and otherwise the instant has settled. */
function steer(nextNs: number): boolean {
  const isSettled = nextNs > core.nowNs;
  if (core.nowNs < 0 || steered.isOver[0] || isStepUnderWay()) return false;
  if (isSettled || !steered.isPassing[0]) {
    if (resumeSpinner()) return true;
    offerSteps(nextNs);
    if (decide()) return true;
    steered.isPassing[0] = 1;
  }
  if (isSettled) return false;
  offerWakeUps();
  return point.count > 0 && decide();
}

function replaceHandler(call: number, wrap: (entry: SyscallEntry) => SyscallHandler): void {
  const entry = syscallTable[call];
  ungated.set(call, entry);
  syscallTable[call] = { ...entry, handler: wrap(entry) };
}

function installGates(): void {
  for (const [call, { touches }] of syscallTable.entries()) {
    if (touches === Touches.Nothing || touches === Touches.Unsearched) continue;
    replaceHandler(call, (entry) => (t) => callThroughGate(t, entry, plan as Steering));
  }
  replaceHandler(Syscall.ClockGetTime, ({ handler }) => (t) => {
    noteClockRead(t);
    return handler(t);
  });
}

function removeGates(): void {
  for (const [call, entry] of ungated) syscallTable[call] = entry;
  ungated.clear();
}

export const steering: Subsystem = {
  attach(config) {
    plan = config.steering;
    if (!plan) removeGates();
    else if (ungated.size === 0) installGates();
    // A plain run is not steered, but its steps are counted, which cores must not do all at once.
    connectSteering(plan && (plan.isPlain ? () => false : steer));
  },
  boot() {
    steered.jitterLeftNs[0] = plan?.jitterNs ?? 0;
    priorities.areLifted[0] = plan?.liftsPriorities ? 1 : 0;
  },
  create(t) {
    if (!plan) return;
    gates.clear(gateOf(t), 1);
    if (!plan.isPlain && core.nowNs >= 0) gateFirstStep(t);
  },
  powerOff() {
    const isEndless = board.halt[0] === Halt.Limit && workload.hasDefaultLimit[0];
    if (!plan || !isEndless || steered.isOver[0]) return;
    const message = `step limit: the workload had not ended after ${core.nowNs / 1e9} s`;
    reportFailure({ kind: "step-limit", pid: FIRST_PID, message });
  },
};
