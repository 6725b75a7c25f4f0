import { expect, test } from "vitest";
import { compute, ms, Policy, sched_setaffinity } from "../../../userland/index.ts";
import { scheduleOf, taskOf, work } from "../support.ts";

const other = (nice = 0, cpus?: number[]) => ({ policy: Policy.SCHED_OTHER, nice, cpus });
const hog = work(1e6);

function longestSliceMs(slices: ReturnType<typeof scheduleOf>["slices"], fromMs: number) {
  return Math.max(
    ...slices.filter(([, , to]) => to > fromMs).map(([, a, b]) => b - Math.max(a, fromMs)),
  );
}

test("equals share the period of 6 ms evenly", () => {
  const { slices } = scheduleOf({ a: taskOf(other(), 0, hog), b: taskOf(other(), 0, hog) }, 12);
  expect(slices.map(([name, from, to]) => `${name} ${from}-${to}`)).toEqual([
    "a 0-3",
    "b 3-6",
    "a 6-9",
    "b 9-12",
  ]);
});

test.each([
  [other(5), 335],
  [other(-10), 9548],
  [{ policy: Policy.SCHED_IDLE }, 3],
])("beside nice 0, %o gets the share of the weight %i", (attributes, weight) => {
  const bodies = { a: taskOf(other(), 0, hog), b: taskOf(attributes, 0, hog) };
  const { tasks } = scheduleOf(bodies, 3000);
  expect(Math.abs(tasks[1].cpuMs - (3000 * weight) / (1024 + weight))).toBeLessThan(6);
});

test("a sleeper preempts, but is owed no more than half a period", () => {
  const { slices, tasks } = scheduleOf(
    { a: taskOf(other(), 0, hog), sleeper: taskOf(other(), 500, hog) },
    600,
  );
  expect(slices[1].slice(0, 2)).toEqual(["sleeper", 500]);
  expect(tasks[1].cpuMs).toBeGreaterThanOrEqual(50);
  expect(tasks[1].cpuMs).toBeLessThanOrEqual(53);
});

test.each([
  ["SCHED_BATCH", Policy.SCHED_BATCH],
  ["SCHED_IDLE", Policy.SCHED_IDLE],
])("under %s it waits for the slice to end", (_, policy) => {
  const bodies = { a: taskOf(other(), 0, hog), b: taskOf({ policy }, 1, hog) };
  expect(scheduleOf(bodies, 20).slices[1][1]).toBeGreaterThanOrEqual(3);
});

test.each([
  ["ahead of", 0, 990],
  ["behind", 990, 0],
])(
  "a task from a CPU whose virtual time is %s its new one's shares it at once",
  (_, moverStartMs, hostStartMs) => {
    const mover = taskOf(other(0, [0]), moverStartMs, function* () {
      yield* compute(ms(1000 - moverStartMs));
      yield* sched_setaffinity(0, [1]);
      yield* hog();
    });
    const host = taskOf(other(0, [1]), hostStartMs, hog);
    const { slices } = scheduleOf({ mover, host }, 1200, { cpus: 2 });
    // The period is 12 ms on two CPUs.
    expect(longestSliceMs(slices, 1000)).toBeLessThanOrEqual(12);
  },
);

test("tasks spread over the CPUs, and leave an isolated one alone", () => {
  const bodies = Object.fromEntries([..."abcd"].map((name) => [name, taskOf(other(), 0, hog)]));
  const { slices, tasks } = scheduleOf(bodies, 120, { cpus: 3, isolated: [2] });
  expect(tasks.map(({ cpuMs }) => cpuMs)).toEqual([60, 60, 60, 60]);
  expect(new Set(slices.map(([, , , cpu]) => cpu))).toEqual(new Set([0, 1]));
});
