// Runs numbered batches side by side, and hands over their results as if they had run one by one.
import type { Runner } from "./runner.ts";

/** How far, in widths, batches may get ahead of a slow one. It bounds the results held back. */
const MAX_LEAD = 8;

export interface Batches<Result> {
  /** Starts batch 0, 1, 2 and so on, usually by `runner.run`. Undefined: there are no more. */
  start(batch: number): Promise<Result> | undefined;
  /** Called in the batches' order. No later result is handed over after "stop". */
  take(result: Result, batch: number): "stop" | undefined;
  readonly signal?: AbortSignal;
}

export type Ending = "finished" | "stopped" | "aborted";

/**
 * A batch's failure is thrown in its turn, so the outcome does not depend on the runner's width.
 * It does not wait for the batches under way when it ends early: close the runner.
 */
export async function runBatches<Result>(
  runner: Pick<Runner, "width">,
  batches: Batches<Result>,
): Promise<Ending> {
  const { signal } = batches;
  const settled = new Map<number, Promise<Result>>();
  let [started, taken, running] = [0, 0, 0];
  let isLastStarted = false;
  let onChange = (): void => {};
  const wake = (): void => onChange();

  const startMore = (): void => {
    while (!isLastStarted && running < runner.width && started - taken < runner.width * MAX_LEAD) {
      const batch = started;
      const result = batches.start(batch);
      isLastStarted = result === undefined;
      if (result === undefined) return;
      started++;
      running++;
      const settle = (): void => {
        running--;
        settled.set(batch, result);
        wake();
      };
      result.then(settle, settle);
    }
  };

  signal?.addEventListener("abort", wake);
  try {
    while (!signal?.aborted) {
      const next = settled.get(taken);
      if (next) {
        settled.delete(taken);
        if (batches.take(await next, taken++) === "stop") return "stopped";
        continue;
      }
      startMore();
      if (isLastStarted && taken === started) return "finished";
      await new Promise<void>((resolve) => {
        onChange = resolve;
      });
    }
    return "aborted";
  } finally {
    signal?.removeEventListener("abort", wake);
  }
}
