import fc from "fast-check";
import { expect, test } from "vitest";
import {
  compute,
  ms,
  Policy,
  sched_getattr,
  sched_setattr,
  sleep,
} from "../../../userland/index.ts";
import { runClean, scheduleOf, taskOf, work } from "../support.ts";

const linux = "6.12";
const hog = work(1e6);
const other = (sliceMs: number, nice = 0) => ({
  policy: Policy.SCHED_OTHER,
  nice,
  runtimeNs: ms(sliceMs),
});
const fifo = { policy: Policy.SCHED_FIFO, priority: 50 };

test("hogs get their shares by weight to within the longest slice, whatever their slices", () => {
  const WEIGHTS = { "-5": 3121, 0: 1024, 3: 526 };
  const task = fc.tuple(fc.integer({ min: 1, max: 20 }), fc.constantFrom(-5, 0, 3));
  const property = fc.property(fc.array(task, { minLength: 2, maxLength: 5 }), (hogs) => {
    const bodies = hogs.map(([sliceMs, nice], n) => [
      `t${n}`,
      taskOf(other(sliceMs, nice), 0, hog),
    ]);
    const { tasks } = scheduleOf(Object.fromEntries(bodies), 500, { linux });
    const total = hogs.reduce((sum, [, nice]) => sum + WEIGHTS[nice], 0);
    const longestMs = Math.max(...hogs.map(([sliceMs]) => sliceMs));
    for (const [n, [, nice]] of hogs.entries())
      expect(Math.abs(tasks[n].cpuMs - (500 * WEIGHTS[nice]) / total)).toBeLessThan(longestMs);
  });
  fc.assert(property, { seed: 1, numRuns: 30 });
});

test("a short sleep does not wipe out a debt", () => {
  const napper = taskOf(other(50), 0, function* () {
    for (;;) {
      yield* compute(ms(20));
      yield* sleep(1000);
    }
  });
  const { tasks } = scheduleOf({ hog: taskOf(other(1), 0, hog), napper }, 2000, { linux });
  expect(Math.abs(tasks[1].cpuMs - 1000)).toBeLessThan(20);
});

test("a slice is kept between 0.1 and 100 ms, and 0 is the base slice", () => {
  runClean(
    function* () {
      for (const [askedMs, gotMs] of [
        [0.01, 0.1],
        [7, 7],
        [500, 100],
        [0, 0.7],
      ]) {
        yield* sched_setattr(0, other(askedMs));
        expect((yield* sched_getattr(0))?.runtimeNs).toBe(ms(gotMs));
      }
    },
    { linux },
  );
});

test("the fair server steps in at the last moment, and only for a fair task that waits", () => {
  const both = { rt: taskOf(fifo, 0, hog), fair: taskOf(other(0), 0, hog) };
  expect(scheduleOf(both, 2000, { linux }).slices.map((slice) => slice.slice(0, 3))).toEqual([
    ["rt", 0, 950],
    ["fair", 950, 1000],
    ["rt", 1000, 1950],
    ["fair", 1950, 2000],
  ]);
  const sysctls = { "kernel.sched_rt_runtime_us": 950_000 };
  expect(scheduleOf({ rt: both.rt }, 2000, { linux, sysctls }).tasks[0].cpuMs).toBe(2000);
  const off = { "kernel.sched_fair_server_runtime_ns": 0 };
  expect(scheduleOf(both, 2000, { linux, sysctls: off }).tasks[1].cpuMs).toBe(0);
});
