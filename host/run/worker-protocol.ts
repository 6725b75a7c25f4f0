// What passes between the host and a worker while the worker is busy with a task.
import type { MessagePort } from "node:worker_threads";
import type { BootConfig } from "../../kernel/interface/config.ts";

export interface TaskEnvelope {
  /** A key of `workerTasks`. */
  readonly task: string;
  readonly payload: unknown;
  /** The core that the worker is to be; 0 for a worker with a machine of its own. */
  readonly worker: number;
  readonly port: MessagePort;
  /** The host sets word 0 to 1 once it has posted an `Answer`. */
  readonly answered: Int32Array;
}

/** The payload of the task "runCore". */
export interface CoreTask {
  readonly config: BootConfig;
  /** Raises V8's inlining budget once the run is long. That pays only if few paths are hot. */
  readonly tunesJit: boolean;
}

export type WorkerMessage =
  | { readonly kind: "hello"; readonly ram: SharedArrayBuffer }
  | { readonly kind: "log" }
  | { readonly kind: "call"; readonly service: string; readonly argument: unknown };

export type Answer = { readonly value: unknown } | { readonly error: string };
