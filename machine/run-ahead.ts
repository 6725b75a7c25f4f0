// Windows of virtual time in which local cores run without looking at each other.
//
// A window ends before the next step of any core that is not local, so nothing can reach into it.
// It holds whole instants, and the log orders an instant in a window by CPU. So neither the length
// of the windows nor the threads that run them show in any result.

import { firstCpu, rebuildAgenda } from "./agenda.ts";
import { board, core, findNextStep, registers, type Software, takeStep } from "./core.ts";
import { countSteps } from "./jit.ts";
import { hasStagingRoom, mergeStaged } from "./log.ts";
import { defineGlobals, FLOAT, perCpu } from "./ram.ts";
import { beat } from "./worker.ts";

/** Long enough to pay for waking a worker, short enough for Ctrl-C to feel prompt. */
const STEPS_PER_WINDOW = 2 ** 19;
const MIN_SPAN_NS = 1e6;

const window = defineGlobals({
  startNs: FLOAT,
  endNs: FLOAT,
  /** Follows what the slowest core gets through in one window, to keep the cores together. */
  spanNs: FLOAT,
  /** The latest end of any window so far. No core has gone beyond it. */
  furthestNs: FLOAT,
});

/** Opens a window at `startNs`, when the next step is, if only local cores act at that time. */
export function openWindow(software: Software, startNs: number, limitNs: number): boolean {
  let endNs = Math.min(limitNs, startNs + Math.max(window.spanNs[0], MIN_SPAN_NS));
  for (let cpu = 0; cpu < core.cpuCount; cpu++) {
    const nextNs = registers.nextNs[perCpu(cpu)];
    if (nextNs < endNs && !software.isLocal(cpu)) endNs = nextNs;
  }
  if (endNs <= startNs) return false;
  window.startNs[0] = startNs;
  window.endNs[0] = endNs;
  window.furthestNs[0] = Math.max(window.furthestNs[0], endNs);
  return true;
}

export function actsInWindow(cpu: number): boolean {
  return registers.nextNs[perCpu(cpu)] < window.endNs[0] && hasStagingRoom(cpu);
}

export function runAhead(software: Software, cpu: number): void {
  const row = perCpu(cpu);
  const endNs = window.endNs[0];
  core.cpu = cpu;
  core.nowNs = Number.NaN;
  core.isAhead = 1;
  let steps = 0;
  for (; ; steps++) {
    const nextNs = registers.nextNs[row];
    if (!(nextNs <= core.nowNs)) {
      if (nextNs >= endNs || steps >= STEPS_PER_WINDOW || !hasStagingRoom(cpu)) break;
      core.nowNs = nextNs;
    }
    takeStep(software, row);
    findNextStep(row);
  }
  core.isAhead = 0;
  beat();
  countSteps(steps);
}

/** Call once every core has come back from `runAhead`. */
export function closeWindow(): void {
  rebuildAgenda();
  const reachedNs = Math.min(registers.nextNs[perCpu(firstCpu())], window.endNs[0]);
  const coveredNs = reachedNs - window.startNs[0];
  window.spanNs[0] =
    reachedNs < window.endNs[0]
      ? Math.floor(coveredNs / 2)
      : Math.max(window.spanNs[0], Math.floor(coveredNs * 1.25));
  mergeStaged(reachedNs);
  board.nowNs[0] = reachedNs - 1;
}

/** The earliest time at which the machine can stop with every core at the same point. */
export function earliestCommonStopNs(): number {
  return Math.max(window.furthestNs[0], board.nowNs[0]);
}
