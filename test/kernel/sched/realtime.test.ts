import { expect, test } from "vitest";
import {
  compute,
  ms,
  Policy,
  sched_setaffinity,
  sched_setparam,
  sched_yield,
} from "../../../userland/index.ts";
import { scheduleOf, taskOf, work } from "../support.ts";

const fifo = (priority: number, cpus?: number[]) => ({ policy: Policy.SCHED_FIFO, priority, cpus });
const roundRobin = { policy: Policy.SCHED_RR, priority: 1 };

test("a preempted task goes on before its equals", () => {
  const { slices } = scheduleOf(
    {
      a: taskOf(fifo(1), 0, work(4)),
      b: taskOf(fifo(1), 1, work(2)),
      high: taskOf(fifo(2), 2, work(1)),
    },
    10,
  );
  expect(slices).toEqual([
    ["a", 0, 2, 0],
    ["high", 2, 3, 0],
    ["a", 3, 5, 0],
    ["b", 5, 7, 0],
  ]);
});

test.each([
  ["a yield goes behind equals", () => sched_yield(), 2, "aba"],
  ["a lowered task goes before its new equals", () => sched_setparam(0, 1), 1, "ab"],
  ["an unchanged priority keeps its place", () => sched_setparam(0, 2), 2, "ab"],
])("%s", (_, call, otherPriority, order) => {
  const a = taskOf(fifo(2), 0, function* () {
    yield* compute(ms(2));
    yield* call();
    yield* compute(ms(2));
  });
  const { slices } = scheduleOf({ a, b: taskOf(fifo(otherPriority), 1, work(2)) }, 10);
  expect(slices.map(([name]) => name).join("")).toBe(order);
});

test("a round-robin task keeps the rest of its quantum through a preemption", () => {
  const { slices } = scheduleOf(
    {
      a: taskOf(roundRobin, 0, work(15)),
      b: taskOf(roundRobin, 1, work(15)),
      high: taskOf(fifo(2), 4, work(3)),
    },
    40,
    { sysctls: { "kernel.sched_rr_timeslice_ms": 10 } },
  );
  expect(slices).toEqual([
    ["a", 0, 4, 0],
    ["high", 4, 7, 0],
    ["a", 7, 13, 0],
    ["b", 13, 23, 0],
    ["a", 23, 28, 0],
    ["b", 28, 33, 0],
  ]);
});

test("throttling leaves the rest of each period to fair tasks", () => {
  const { slices } = scheduleOf(
    {
      hog: taskOf(fifo(1), 0, work(99)),
      fair: taskOf({ policy: Policy.SCHED_OTHER }, 1, work(99)),
    },
    20,
    { sysctls: { "kernel.sched_rt_period_us": 10_000, "kernel.sched_rt_runtime_us": 7000 } },
  );
  expect(slices).toEqual([
    ["hog", 0, 7, 0],
    ["fair", 7, 10, 0],
    ["hog", 10, 17, 0],
    ["fair", 17, 20, 0],
  ]);
});

test("a task that wakes takes an idle CPU rather than preempt a pinned one", () => {
  const { slices, tasks } = scheduleOf(
    { pinned: taskOf(fifo(1, [0]), 0, work(5)), high: taskOf(fifo(2), 1, work(2)) },
    10,
    { cpus: 2 },
  );
  expect(slices).toEqual([
    ["pinned", 0, 5, 0],
    ["high", 1, 3, 1],
  ]);
  expect(tasks[0].preemptions).toBe(0);
});

test("it preempts one that can move, which is pushed to the idle CPU", () => {
  const { slices } = scheduleOf(
    { low: taskOf(fifo(1), 0, work(5)), high: taskOf(fifo(2), 1, work(2)) },
    10,
    { cpus: 2 },
  );
  expect(slices).toEqual([
    ["low", 0, 1, 0],
    ["high", 1, 3, 0],
    ["low", 1, 5, 1],
  ]);
});

test("a CPU that falls idle pulls the most urgent task that may use it", () => {
  const { slices } = scheduleOf(
    {
      long: taskOf(fifo(9, [0]), 0, work(10)),
      short: taskOf(fifo(9, [1]), 0, work(2)),
      stuck: taskOf(fifo(5, [0]), 1, work(1)),
      low: taskOf(fifo(1), 1, work(1)),
      middle: taskOf(fifo(3), 1, work(1)),
    },
    20,
    { cpus: 2 },
  );
  expect(slices.slice(2)).toEqual([
    ["middle", 2, 3, 1],
    ["low", 3, 4, 1],
    ["stuck", 10, 11, 0],
  ]);
});

test("a running task leaves at once a CPU that it may no longer use", () => {
  const mover = taskOf(fifo(1), 0, function* () {
    yield* compute(ms(1));
    yield* sched_setaffinity(0, [1]);
    yield* compute(ms(1));
  });
  expect(scheduleOf({ mover }, 5, { cpus: 2 }).slices).toEqual([
    ["mover", 0, 1, 0],
    ["mover", 1, 2, 1],
  ]);
});
