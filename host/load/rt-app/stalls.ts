// Threads that all wait for wake-ups which were lost. rt-app sits out its duration and exits with
// 0, and published workloads rely on that, so a run only warns. A cycle of locks still fails.
import type { Note } from "../../../kernel/interface/events.ts";
import type { Observer } from "../../run/observer.ts";
import type { RunFailure, RunResult } from "../../run/results.ts";

export class StallReviewer implements Observer {
  #isStuckOnLock = false;

  onNote(note: Note): void {
    if (note.kind === "deadlock") this.#isStuckOnLock = true;
  }

  readonly review = (result: RunResult): RunResult => {
    if (this.#isStuckOnLock) return result;
    const isStall = ({ kind }: RunFailure): boolean => kind === "deadlock";
    return {
      ...result,
      failures: result.failures.filter((failure) => !isStall(failure)),
      warnings: [...result.warnings, ...result.failures.filter(isStall)],
    };
  };
}
