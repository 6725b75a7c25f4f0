// What the run is waiting for: the end of its first process, or of its last.
import { board, core } from "../machine/core.ts";
import { defineGlobals, FLOAT, INT } from "../machine/ram.ts";
import { FIRST_PID } from "./interface/config.ts";

export const workload = defineGlobals({
  seed: FLOAT,
  /** Unguarded: on `live` it need not be exact. */
  callsLeft: FLOAT,
  // Guarded by `taskListLock`.
  /** Whether the run ends with its first process; see `BootConfig.limitNs`. */
  hasDefaultLimit: INT,
  liveProcesses: INT,
  hasMainExited: INT,
  mainStatus: INT,
  hasFinished: INT,
  hasDeadlocked: INT,
  /** The process group that the terminal's signals go to. */
  foregroundPgid: INT,
  /** The task that waits for a line from the terminal, or 0. */
  inputReaderPid: INT,
  isInputReady: INT,
});

function haltAfterThisInstant(): void {
  workload.hasDefaultLimit[0] = 0;
  board.limitNs[0] = Math.min(board.limitNs[0], Math.max(core.nowNs, 0));
}

/** Caller holds `taskListLock`. */
export function noteProcessExit(pid: number, status: number): void {
  const isMain = pid === FIRST_PID && !workload.hasMainExited[0];
  if (isMain) {
    workload.hasMainExited[0] = 1;
    workload.mainStatus[0] = status;
  }
  if (--workload.liveProcesses[0] > 0 && !(isMain && workload.hasDefaultLimit[0])) return;
  workload.hasFinished[0] = 1;
  haltAfterThisInstant();
}

/** A loop that polls would take days to use up the default time. */
export function countCall(): void {
  if (--workload.callsLeft[0] === 0) haltAfterThisInstant();
}

export function endInDeadlock(): void {
  workload.hasDeadlocked[0] = 1;
  haltAfterThisInstant();
}
