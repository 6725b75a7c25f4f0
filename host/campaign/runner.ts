// Where a campaign's machines run: on this host's cores, or on any number of `rtemu worker`s.
import { availableParallelism } from "node:os";
import { InputError } from "../base/errors.ts";
import { warn } from "../cli/terminal.ts";
import type { Sources } from "../load/program/sources.ts";
import { standardServices } from "../load/services.ts";
import { WorkerPool } from "../run/pool.ts";

const MAX_WORKERS = 256;

export interface Runner {
  /** How many tasks are worth having under way at once. It changes as remote workers come and go. */
  readonly width: number;
  /**
   * `task` is a key of the worker's tasks; the payload and the result are plain JSON. Rejects as
   * `WorkerPool.run` does. A task may be run twice, if a remote worker is lost.
   */
  run<Result>(task: string, payload: unknown): Promise<Result>;
  /** Abandons the tasks that are under way, whose promises may then never settle. */
  close(): Promise<void>;
}

export interface RunnerOptions {
  readonly sources: Sources;
  /** Worker threads on this host. Default: one for each of its cores. */
  readonly workers?: number;
  /** The URL of a Redis, through which `rtemu worker` processes do the work instead. */
  readonly queue?: string;
  /** See `PoolOptions`. Remote workers always run their own build. */
  readonly workerFile?: string;
  /** Default: print it on standard error. */
  readonly onWarning?: (message: string) => void;
}

export function poolSizeOf(workers: number = availableParallelism()): number {
  if (Number.isInteger(workers) && workers >= 1 && workers <= MAX_WORKERS) return workers;
  throw new InputError(`workers must be a whole number from 1 to ${MAX_WORKERS}, not ${workers}`);
}

export async function openRunner(options: RunnerOptions): Promise<Runner> {
  const { sources, workers, queue, workerFile, onWarning = warn } = options;
  const serve = (name: string, argument: unknown): unknown =>
    standardServices[name](argument as never, { sources });
  if (queue !== undefined) {
    if (workers !== undefined) onWarning("with --queue, give --workers to each `rtemu worker`");
    const { openQueueRunner } = await import("./queue/runner.ts");
    return openQueueRunner(queue, { serve, warn: onWarning });
  }
  const width = poolSizeOf(workers);
  const pool = new WorkerPool({ size: width, serve, workerFile });
  return { width, run: (task, payload) => pool.run(task, payload), close: () => pool.destroy() };
}
