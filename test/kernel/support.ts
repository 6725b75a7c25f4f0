// Runs a generator of the test's own on a machine in this thread, in well under a millisecond.
import { expect } from "vitest";
import type { Observer } from "../../host/run/observer.ts";
import { runJudged } from "../../host/worker/machine.ts";
import type { BootConfig } from "../../kernel/interface/config.ts";
import { Event } from "../../kernel/interface/events.ts";
import { syncUsage } from "../../kernel/sync/index.ts";
import { entryOf, NO_SYSCALL, syscallTable, Touches } from "../../kernel/syscall.ts";
import type { LogRecord } from "../../machine/log-reader.ts";
import {
  compute,
  ms,
  now,
  type Operation,
  Policy,
  type SchedAttr,
  sched_setaffinity,
  sched_setattr,
  sched_setscheduler,
  sleepUntil,
  startThread,
  syscall,
  taskInfo,
} from "../../userland/index.ts";
import { spawnImage } from "../../userland/lib/process.ts";
import { builtIns } from "../../userland/programs.ts";
import { slicesOf } from "../support/slices.ts";

export type Body = () => Operation<unknown>;
type Options = Partial<BootConfig> & { observers?: Observer[]; mayPanic?: boolean };

export function imageOf(name: string, body: Body) {
  builtIns.set(name, { main: body as () => Operation });
  return { program: name, argv: [name] };
}

export function spawnBody(name: string, body: Body) {
  return spawnImage(imageOf(name, body));
}

/** With the detectors and the invariant checker. `main` starts under SCHED_OTHER, on one CPU. */
export function runHere(main: Body, { observers = [], mayPanic, ...options }: Options = {}) {
  const config: BootConfig = {
    ...{ cpus: 1, engine: "inline", isPaced: false, seed: 0, limitNs: null, hasSetUp: false },
    ...{ sysctls: {}, modules: [], speeds: [], isolated: [], partitions: [] },
    processes: [{ name: "main", image: imageOf("main", main) }],
    ...options,
  };
  const { result } = runJudged(
    config,
    { check: true, wantsWarnings: true, keepsOutput: true },
    observers,
  );
  if (!mayPanic) expect(result.failures.filter(({ kind }) => kind === "panic")).toEqual([]);
  return { ...result, usage: syncUsage() };
}

/** For a program that must reach its end without a failure, and leave nothing behind. */
export function runClean(main: Body, options?: Options) {
  let hasEnded = false;
  const result = runHere(function* () {
    yield* main();
    hasEnded = true;
  }, options);
  expect(result.failures).toEqual([]);
  expect(hasEnded).toBe(true);
  expect(result.usage).toEqual({ objects: 0, ownerships: 0, messages: 0, waiters: 0 });
  return result;
}

/** Runs `action` in the kernel, as a system call of the task that it gets. */
export function* inKernel(action: (t: number) => unknown) {
  const nr = 900;
  const handler = (t: number) => {
    syscallTable[nr] = NO_SYSCALL;
    action(t);
    return 0;
  };
  syscallTable[nr] = entryOf({ handler, touches: Touches.Nothing });
  yield* syscall(nr);
}

/** Operations have no cost, so that times are round. */
export const FREE = { sysctls: { "kernel.sync_cost_ns": 0 } };

/** Puts the caller above the threads that it starts, so that it can watch them. */
export function takeCharge() {
  return sched_setscheduler(0, Policy.SCHED_FIFO, 99);
}

/** A SCHED_FIFO thread that sleeps until `startMs`. It is named after its priority. */
export function* at<Result>(
  startMs: number,
  priority: number,
  body: () => Operation<Result>,
  cpus?: number[],
) {
  return yield* startThread(
    function* () {
      yield* sleepUntil(ms(startMs));
      return yield* body();
    },
    { name: `p${priority}`, priority, cpus },
  );
}

/** Holds a lock for this much CPU time, and gives the millisecond at which it got it. */
export function* holding(lock: { lock: Body; unlock: Body }, computeMs: number) {
  yield* lock.lock();
  const gotMs = yield* nowMs();
  yield* compute(ms(computeMs));
  yield* lock.unlock();
  return gotMs;
}

export function* nowMs() {
  return (yield* now()) / ms(1);
}

/** The real-time priority that a thread runs at, boosts included. */
export function* priorityOf(tid: number) {
  return 99 - ((yield* taskInfo(tid))?.prio ?? Number.NaN);
}

/** Runs each body as a process from time 0, and gives the slices of those that took CPU time. */
export function scheduleOf(
  bodies: Record<string, Body>,
  untilMs: number,
  options: Partial<BootConfig> = {},
) {
  const records: LogRecord[] = [];
  const processes = Object.entries(bodies).map(([name, body]) => ({
    name,
    image: imageOf(name, function* () {
      yield* body();
    }),
  }));
  const result = runHere(function* () {}, {
    processes,
    hasSetUp: true,
    limitNs: ms(untilMs),
    observers: [{ events: [Event.Switch], onRecord: (record) => records.push({ ...record }) }],
    ...options,
  });
  expect(result.failures).toEqual([]);
  return { ...result, slices: slicesOf({ result, records }).filter(([, from, to]) => to > from) };
}

/** A body for `scheduleOf` that takes on these attributes and CPUs, and starts at `startMs`. */
export function taskOf(attributes: SchedAttr & { cpus?: number[] }, startMs: number, body: Body) {
  return function* () {
    const { cpus, ...rest } = attributes;
    if (cpus) expect(yield* sched_setaffinity(0, cpus)).toBe(0);
    expect(yield* sched_setattr(0, rest)).toBe(0);
    yield* sleepUntil(ms(startMs));
    yield* body();
  };
}

export function work(durationMs: number): Body {
  return () => compute(ms(durationMs));
}
