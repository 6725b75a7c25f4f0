// Telling a module's author what went wrong, and on which line.
import { inspect } from "node:util";
import { board, core, Halt, MachineHalted } from "../../machine/core.ts";
import { halt } from "../../machine/worker.ts";
import { SourceError } from "../abi/host.ts";
import { currentTask } from "../cpu.ts";
import { task } from "../task.ts";
import { reportFailure } from "../trace.ts";
import type { Module } from "./registry.ts";

/** A mistake that would freeze a real kernel. */
export class Diagnosis extends Error {
  /** Begins with the place. Call it once the stack has unwound: see `HeldLock.takenAt`. */
  readonly report: () => string;

  constructor(report: () => string) {
    super("the kernel has found a mistake in this module");
    this.report = report;
  }
}

const MAX_MESSAGE_UNITS = 2000;
/** A frame in a file, which leaves out Node's own. */
const FRAME = /^\s+at (?:[^/\\]* \()?((?:\/|[A-Za-z]:\\).*:\d+):\d+\)?$/gm;

const POOL = /node_modules.piscina/;

/** Remembers where the module is now. It takes microseconds, so built-in code goes without. */
export function markPlace(module: Module): Error | undefined {
  return module.origin && new Error();
}

function framesOf(error: Error): string[] {
  return [...String(error.stack).matchAll(FRAME)].map(([, place]) => place);
}

/** As the user would type it, if it is in or below the folder that rtemu was started from. */
export function shortPath(path: string): string {
  const here = process.cwd();
  const isBelow = path.startsWith(here) && /[\\/]/.test(path.charAt(here.length));
  return isBelow ? path.slice(here.length + 1) : path;
}

/** The places in users' files, innermost first. The kernel is one file: the one that this is in. */
function placesIn(mark: unknown): string[] {
  if (!(mark instanceof Error)) return [];
  const kernelFile = framesOf(new Error())[0]?.replace(/\d+$/, "");
  return framesOf(mark)
    .filter((place) => !place.startsWith(kernelFile) && !POOL.test(place))
    .map(shortPath);
}

/** Such as "modules/budget.ts:12". */
export function describePlace(module: Module, mark: Error | undefined): string {
  return placesIn(mark)[0] ?? shortPath(module.origin?.file ?? "built-in code");
}

export function placeNow(module: Module): string {
  return describePlace(module, markPlace(module));
}

/** `fallback` is the place to name if what was thrown has none. */
export function describeThrown(thrown: unknown, fallback: string): string {
  if (thrown instanceof Diagnosis) return thrown.report();
  if (thrown instanceof SourceError) return thrown.message;
  const [place = fallback, ...callers] = new Set(placesIn(thrown));
  let what = thrown instanceof Error ? String(thrown) : `threw ${inspect(thrown)}`;
  if (thrown instanceof Error && thrown.name === "RunawayLoop") {
    what = "this loop does not end, and a CPU does nothing else while it is in a module";
  }
  const lines = callers.map((caller) => `called from ${caller}`);
  return [`${place}: ${what.slice(0, MAX_MESSAGE_UNITS)}`, ...lines].join("\n  ");
}

export function rejectArgument(call: string, rule: string, value: unknown): never {
  throw new TypeError(`${call}: ${rule}, not ${inspect(value, { depth: 0, maxStringLength: 60 })}`);
}

export function checkInteger(what: string, value: number, min: number, max: number): number {
  if (Number.isInteger(value) && value >= min && value <= max) return value;
  return rejectArgument(what, `expected a whole number from ${min} to ${max}`, value);
}

/** Fails the run and stops the machine: after such a mistake nothing in it can be trusted. */
export function stopMachine(module: Pick<Module, "name">, report: string): never {
  const message = `module ${module.name}: ${report}`;
  reportFailure({ kind: "module", pid: task.pid[currentTask()], message });
  board.nowNs[0] = core.nowNs;
  halt(Halt.Fault);
  throw new MachineHalted();
}
