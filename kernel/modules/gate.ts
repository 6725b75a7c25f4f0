// Keeps modules and tasks from going away under a core that runs a module's code, much as RCU does.
//
// Cores pass the gate around all such code. Loading and unloading close it, and an exit waits for
// the cores that are inside. Only `live` needs any of this: elsewhere steps never overlap.
import { core } from "../../machine/core.ts";
import { defineGlobals, definePerCpu, INT, perCpu } from "../../machine/ram.ts";
import { relax } from "../../machine/worker.ts";
import { Cancel, cancelTimer } from "../hrtimer.ts";
import type { Timer } from "../timer-queue.ts";

const gate = defineGlobals({ isClosed: INT });
const visitors = definePerCpu({
  /** Odd while the core is inside. */
  passages: INT,
  /** The timer whose callback it waits for, or 0. */
  cancelling: INT,
});

function pass(): void {
  Atomics.add(visitors.passages, perCpu(core.cpu), 1);
}

function isBeingCancelled(x: Timer): boolean {
  for (let cpu = 0; cpu < core.cpuCount; cpu++) {
    if (Atomics.load(visitors.cancelling, perCpu(cpu)) === x) return true;
  }
  return false;
}

/**
 * Returns true once inside. The callback of the timer `firing` gives up instead if it is cancelled
 * meanwhile, since the canceller may be what keeps the gate closed.
 */
export function enterGate(firing: Timer = 0): boolean {
  if (!core.isLive) return true;
  for (let spins = 0; ; relax(spins++)) {
    if (!Atomics.load(gate.isClosed, 0)) {
      pass();
      if (!Atomics.load(gate.isClosed, 0)) return true;
      pass();
    }
    if (firing !== 0 && isBeingCancelled(firing)) return false;
  }
}

export function leaveGate(): void {
  if (core.isLive) pass();
}

/** Waits until every core that is inside now has left. The caller is outside. */
export function awaitVisitors(): void {
  for (let cpu = 0; core.isLive && cpu < core.cpuCount; cpu++) {
    const seen = Atomics.load(visitors.passages, perCpu(cpu));
    for (
      let spins = 0;
      seen & 1 && Atomics.load(visitors.passages, perCpu(cpu)) === seen;
      spins++
    ) {
      relax(spins);
    }
  }
}

/** Runs `change` while no other core runs any module's code. */
export function withGateClosed<Result>(change: () => Result): Result {
  if (!core.isLive) return change();
  for (let spins = 0; Atomics.compareExchange(gate.isClosed, 0, 0, 1) !== 0; spins++) relax(spins);
  awaitVisitors();
  const result = change();
  Atomics.store(gate.isClosed, 0, 0);
  return result;
}

/** Cancels a module's timer and waits for its callback. Returns whether it was armed. */
export function cancelAtGate(x: Timer): boolean {
  Atomics.store(visitors.cancelling, perCpu(core.cpu), x);
  const outcome = cancelTimer(x);
  Atomics.store(visitors.cancelling, perCpu(core.cpu), 0);
  return outcome === Cancel.Removed;
}
