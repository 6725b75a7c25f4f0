// What the compiler adds to users' code: a guard in every loop, and the source line of each call.

import { guarded } from "../kernel/abi/guarded.ts";
import { splitSite } from "../kernel/abi/syscalls.ts";
import { Call } from "./call.ts";

const ITERATIONS_PER_CHECK = 1024;
const RUNAWAY_AFTER_MS = 3000;
/** A gap between two checks counts for at most this long, as the host may have been suspended. */
const LONGEST_GAP_MS = 100;

export class RunawayLoop extends Error {
  override name = "RunawayLoop";
}

/** A method of the objects that take a default name from the variable that holds them. */
export const SUGGEST_NAME = Symbol("suggestName");

const watch = { countdown: 0, entries: -1, lastCheckMs: 0, stuckMs: 0 };

function checkProgress(site: number): void {
  const nowMs = performance.now();
  watch.countdown = ITERATIONS_PER_CHECK;
  if (watch.entries !== guarded.entries) watch.stuckMs = 0;
  else watch.stuckMs += Math.min(nowMs - watch.lastCheckMs, LONGEST_GAP_MS);
  watch.entries = guarded.entries;
  watch.lastCheckMs = nowMs;
  if (watch.stuckMs < RUNAWAY_AFTER_MS) return;
  watch.countdown = 0;
  throw new RunawayLoop(
    `the loop on line ${splitSite(site).line} has run for ${RUNAWAY_AFTER_MS / 1000} s without a call; to spend CPU time, use yield* compute()`,
  );
}

export const guards = {
  /** Gets what a call returned, where the program drops it, tests it or calculates with it. */
  unused(value: unknown, site: number): unknown {
    if (typeof value !== "object" || value === null) return value;
    if (
      value instanceof Call ||
      (value as { [Symbol.toStringTag]?: string })[Symbol.toStringTag] === "Generator"
    ) {
      throw new TypeError(
        `the call on line ${splitSite(site).line} does nothing without yield* before it`,
      );
    }
    return value;
  },
  made<Made extends { [SUGGEST_NAME]?(name: string): void }>(object: Made, name: string): Made {
    object[SUGGEST_NAME]?.(name);
    return object;
  },
  loop(site: number): void {
    if (--watch.countdown < 0) checkProgress(site);
  },
  at<Value>(operation: Value, site: number): Value {
    guarded.site = site;
    return operation;
  },
};
