// The entry point of every worker thread. It is built into one file with the kernel and userland.
import "../../userland/bin/index.ts";
import { receiveMessageOnPort } from "node:worker_threads";
import { connectHost, SourceError } from "../../kernel/abi/host.ts";
import { Activity } from "../../machine/bus.ts";
import { core } from "../../machine/core.ts";
import { connectLogReader } from "../../machine/log.ts";
import { ram } from "../../machine/ram.ts";
import { setActivity, sleepOn } from "../../machine/worker.ts";
import type { Answer, TaskEnvelope, WorkerMessage } from "../run/pool.ts";
import { exploreTasks } from "./explore.ts";
import { runCore, salvage } from "./machine.ts";
import { stressTasks } from "./stress.ts";
import { sweepTasks } from "./sweep.ts";
import { importFile, replaceGlobals, shortPath } from "./user-files.ts";

const workerTasks: Record<string, (payload: never, worker: number) => unknown> = {
  runCore,
  salvage,
  ...exploreTasks,
  ...sweepTasks,
  ...stressTasks,
};

export default function runTask({ task, payload, worker, port, answered }: TaskEnvelope): unknown {
  const send = (message: WorkerMessage): void => port.postMessage(message);
  const call = (service: string, argument: unknown): unknown => {
    Atomics.store(answered, 0, 0);
    send({ kind: "call", service, argument });
    while (Atomics.load(answered, 0) === 0) sleepOn(answered, 0, 0, Infinity);
    const answer: Answer = receiveMessageOnPort(port)?.message;
    if ("error" in answer) throw new SourceError(answer.error);
    return answer.value;
  };
  core.worker = worker;
  send({ kind: "hello", ram });
  connectHost({ call, importFile, shortPath });
  connectLogReader(() => send({ kind: "log" }));
  const restoreGlobals = replaceGlobals();
  try {
    return workerTasks[task](payload as never, worker);
  } catch (error) {
    // An error's class is lost on its way to the host, but its cause is not.
    throw new Error((error as Error).message, { cause: (error as Error).name });
  } finally {
    restoreGlobals();
    setActivity(Activity.Waiting);
    port.close();
  }
}
