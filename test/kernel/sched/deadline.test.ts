import { expect, test } from "vitest";
import {
  compute,
  Errno,
  errno,
  ms,
  Policy,
  sched_setattr,
  sched_yield,
  sleepUntil,
} from "../../../userland/index.ts";
import { runClean, scheduleOf, taskOf, work } from "../support.ts";

function server(runtimeMs: number, deadlineMs: number, periodMs = deadlineMs) {
  const [runtimeNs, deadlineNs, periodNs] = [runtimeMs, deadlineMs, periodMs].map(ms);
  return { policy: Policy.SCHED_DEADLINE, runtimeNs, deadlineNs, periodNs };
}

/** Computes for 1 ms, sleeps until `wakeMs`, and then wants all that it can get. */
function napUntil(wakeMs: number) {
  return function* () {
    yield* compute(ms(1));
    yield* sleepUntil(ms(wakeMs));
    yield* compute(ms(99));
  };
}

function timesOf(...args: Parameters<typeof scheduleOf>) {
  return scheduleOf(...args).slices.map(([name, from, to]) => `${name} ${from}-${to}`);
}

test("the earliest deadline runs, ahead of any real-time task", () => {
  const bodies = {
    fifo: taskOf({ policy: Policy.SCHED_FIFO, priority: 99 }, 0, work(1)),
    late: taskOf(server(4, 20), 0, work(4)),
    early: taskOf(server(2, 10), 1, work(2)),
  };
  expect(timesOf(bodies, 10)).toEqual(["late 0-1", "early 1-3", "late 3-6", "fifo 6-7"]);
});

test("a task that has used its runtime waits for its next period", () => {
  expect(timesOf({ a: taskOf(server(2, 5, 10), 0, work(5)) }, 30)).toEqual([
    "a 0-2",
    "a 10-12",
    "a 20-21",
  ]);
});

test("a yield gives up the rest of the runtime", () => {
  const a = taskOf(server(4, 10), 0, function* () {
    yield* compute(ms(1));
    yield* sched_yield();
    yield* compute(ms(99));
  });
  expect(timesOf({ a }, 20)).toEqual(["a 0-1", "a 10-14"]);
});

// In each, 3 ms of the runtime of 4 are left at the wake-up.
test.each([
  ["keeps its server if that stays within its bandwidth", server(4, 10), 2, ["a 2-5", "a 10-14"]],
  ["gets a new server if the old one would exceed it", server(4, 10), 5, ["a 5-9", "a 15-19"]],
  ["with a constrained deadline has its runtime cut", server(4, 8, 10), 6, ["a 6-7", "a 10-14"]],
  ["between its deadline and its next period waits", server(4, 8, 10), 9, ["a 10-14"]],
])("a task that wakes %s", (_, attributes, wakeMs, expected) => {
  expect(timesOf({ a: taskOf(attributes, 0, napUntil(wakeMs)) }, 20)).toEqual([
    "a 0-1",
    ...expected,
  ]);
});

test("runtime is work at full speed", () => {
  const a = taskOf(server(2, 10), 0, work(99));
  expect(timesOf({ a }, 10, { speeds: [0.5] })).toEqual(["a 0-4"]);
});

test("admission counts a task's new bandwidth in place of its old", () => {
  runClean(
    function* () {
      expect(yield* sched_setattr(0, server(5, 10))).toBe(0);
      expect(yield* sched_setattr(0, server(9, 10))).toBe(0);
      expect(yield* sched_setattr(0, server(9.6, 10))).toBe(-1);
      expect(errno()).toBe(Errno.EBUSY);
    },
    { sysctls: { "kernel.sched_rt_runtime_us": 950_000 } },
  );
});

test("a task that exits, or leaves the policy, gives its bandwidth back", () => {
  const results: number[] = [];
  const enter = function* (atMs: number) {
    yield* sleepUntil(ms(atMs));
    results.push(yield* sched_setattr(0, server(6, 10)));
  };
  const bodies = {
    exits: () => enter(0),
    *leaves() {
      yield* enter(20);
      yield* sleepUntil(ms(40));
      yield* sched_setattr(0, { policy: Policy.SCHED_OTHER });
      yield* sleepUntil(ms(99));
    },
    refused: () => enter(30),
    admitted: () => enter(60),
  };
  scheduleOf(bodies, 70, { sysctls: { "kernel.sched_rt_runtime_us": 950_000 } });
  expect(results).toEqual([0, 0, -1, 0]);
});
