// Running machines on a worker: as one core among several, or whole.

import { callHost } from "../../kernel/abi/host.ts";
import { attach, boot, powerOff } from "../../kernel/boot.ts";
import { type BootConfig, BootError, type Shutdown } from "../../kernel/config.ts";
import type { Failure } from "../../kernel/events.ts";
import { kernel } from "../../kernel/steps.ts";
import { Line } from "../../machine/bus.ts";
import { core, Halt } from "../../machine/core.ts";
import { inlineMoreIfLong } from "../../machine/jit.ts";
import { connectLogReader } from "../../machine/log.ts";
import { createLogReader, type LogRecord } from "../../machine/log-reader.ts";
import { enterMachine, leaveMachine, runWorker } from "../../machine/machine.ts";
import { bus } from "../../machine/ram.ts";
import { halt } from "../../machine/worker.ts";
import { resetRuntime, userMode } from "../../userland/runtime.ts";
import { forgetUserFiles } from "./user-files.ts";

function describePanic(error: unknown): Failure {
  const { name, message, stack } = error as Error;
  const what = name === "KernelPanic" ? message : (stack ?? String(error));
  return {
    kind: "panic",
    pid: 0,
    message: `kernel panic on CPU ${core.cpu} at ${core.nowNs} ns: ${what}`,
  };
}

/** One core of the host's machine. The last worker to leave returns the shutdown. */
export function runCore(config: BootConfig, worker: number): Shutdown | null {
  // A stress run takes so many paths that compiling them would cost more than it saves.
  if (!config.isAudited) inlineMoreIfLong();
  enterMachine();
  resetRuntime();
  forgetUserFiles(config.isPaced);
  attach(config, worker, userMode);
  try {
    if (worker === 0) boot(config);
    runWorker(config, kernel);
  } catch (error) {
    halt(Halt.Fault);
    if (error instanceof BootError) throw error;
    callHost("reportFailure", describePanic(error));
  }
  return leaveMachine() ? powerOff(config) : null;
}

/** Reads what is left in the RAM of a machine whose workers had to be ended. */
export function salvage(config: BootConfig): Shutdown {
  attach(config, 0, userMode);
  halt(Halt.Fault);
  return powerOff(config);
}

export interface Outcome {
  readonly shutdown: Shutdown;
  readonly panic?: Failure;
}

/**
 * Boots this thread's own machine on `inline` and runs it to its end, for campaigns. `listen` gets
 * the log, with the record types in `recordMask`. Throws a `BootError`.
 */
export function runWhole(
  config: BootConfig,
  recordMask: number,
  listen: (record: LogRecord) => void,
): Outcome {
  resetRuntime();
  attach(config, 0, userMode);
  bus.lines[Line.RecordMask] = recordMask;
  connectLogReader(createLogReader(bus, listen));
  boot(config);
  try {
    runWorker({ ...config, engine: "inline" }, kernel);
  } catch (error) {
    const panic = describePanic(error);
    return { shutdown: powerOff(config), panic };
  }
  return { shutdown: powerOff(config) };
}
