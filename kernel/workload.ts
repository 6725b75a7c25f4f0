// What the run is waiting for: the end of its first process, or of its last.
import { core, extendLimit, stopAt } from "../machine/core.ts";
import { MAX_TIME_NS } from "../machine/limits.ts";
import { defineGlobals, FLOAT, INT } from "../machine/ram.ts";
import { DEFAULT_LIMIT_NS, FIRST_PID, LONG_SLEEP_NS } from "./interface/config.ts";
import { assertHeld } from "./spinlock.ts";
import { taskListLock } from "./task.ts";

export const workload = defineGlobals({
  seed: FLOAT,
  hasTerminal: INT,
  /** Unguarded: on `live` it need not be exact. */
  callsLeft: FLOAT,
  /** Whether the run ends with its first process; see `BootConfig.limitNs`. Only ever cleared. */
  hasDefaultLimit: INT,
  /** Only ever set. */
  hasDeadlocked: INT,
  // Guarded by `taskListLock`.
  liveProcesses: INT,
  hasMainExited: INT,
  mainStatus: INT,
  hasFinished: INT,
  /** The process group that the terminal's signals go to. */
  foregroundPgid: INT,
  /** The task that waits for a line from the terminal, or 0. */
  inputReaderPid: INT,
  isInputReady: INT,
});

function haltAfterThisInstant(): void {
  workload.hasDefaultLimit[0] = 0;
  stopAt(Math.max(core.nowNs, 0));
}

export function noteProcessExit(pid: number, status: number): void {
  assertHeld(taskListLock);
  const isMain = pid === FIRST_PID && !workload.hasMainExited[0];
  if (isMain) {
    workload.hasMainExited[0] = 1;
    workload.mainStatus[0] = status;
  }
  if (--workload.liveProcesses[0] > 0 && !(isMain && workload.hasDefaultLimit[0])) return;
  workload.hasFinished[0] = 1;
  haltAfterThisInstant();
}

/** A workload that means to sleep for long gets its default time again, from the sleep's end. */
export function noteSleep(endNs: number): void {
  if (!workload.hasDefaultLimit[0] || endNs - core.nowNs < LONG_SLEEP_NS) return;
  extendLimit(Math.min(endNs + DEFAULT_LIMIT_NS, MAX_TIME_NS));
}

/** A loop that polls would take days to use up the default time. */
export function countCall(): void {
  if (--workload.callsLeft[0] === 0) haltAfterThisInstant();
}

export function endInDeadlock(): void {
  workload.hasDeadlocked[0] = 1;
  haltAfterThisInstant();
}
