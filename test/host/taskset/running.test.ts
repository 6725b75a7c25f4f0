import { describe, expect, test } from "vitest";
import { type RunOptions, run, type TaskSetInput } from "../../../host/index.ts";
import { Event } from "../../../kernel/interface/events.ts";
import { runObserved } from "../../support/observe.ts";
import { slowTest } from "../../support/slow.ts";

const inline = { engine: "inline", check: true } as const;

/** The finished jobs of the last task, in milliseconds. */
async function lastTask(taskSet: TaskSetInput, options: RunOptions = {}) {
  const { result, records } = await runObserved(taskSet, { ...inline, ...options }, [
    Event.JobFinish,
  ]);
  const task = result.tasks[result.tasks.length - 1];
  const jobs = records
    .filter(({ a }) => a === task.pid)
    .map(({ b, c, timeNs }) => ({ release: b / 1e6, start: c / 1e6, finish: timeNs / 1e6 }));
  expect(result.failures).toEqual([]);
  return { ...task, list: jobs };
}

describe("after an overrun", () => {
  const high = [0, 10].map((offset) => ({ C: 6, T: "1h", offset, priority: 2 }));
  const withLow = (rtmon: boolean) => ({
    cpus: 1,
    duration: 20_100,
    tasks: [...high, { C: 1, T: 2, priority: 1, rtmon }],
  });

  test("late jobs run back to back, and nothing drifts", async () => {
    const { list, misses } = await lastTask(withLow(false));
    expect(list.slice(0, 12).map(({ finish }) => finish)).toEqual([
      7, 8, 9, 10, 17, 18, 19, 20, 21, 22, 23, 24,
    ]);
    expect(misses).toBe(11);
    expect(list[10_000]).toEqual({ release: 20_000, start: 20_000, finish: 20_001 });
  });

  test("an rtmon task skips to the next boundary", async () => {
    const { list, misses } = await lastTask(withLow(true));
    expect(list.slice(0, 4).map(({ release, finish }) => [release, finish])).toEqual([
      [0, 7],
      [8, 9],
      [10, 17],
      [18, 19],
    ]);
    expect(misses).toBe(2);
    expect(list.at(-1)).toEqual({ release: 20_098, start: 20_098, finish: 20_099 });
  });
});

describe("rtmon", () => {
  test("periods start at the offset, even if the task cannot run then", async () => {
    const tasks = [
      { C: 5, T: 1000, priority: 9 },
      { C: 2, T: 10, offset: 3, priority: 1, rtmon: true },
    ];
    const { list } = await lastTask({ cpus: 1, duration: 30, tasks });
    expect(list.map(({ release, finish }) => [release, finish])).toEqual([
      [3, 7],
      [13, 15],
      [23, 25],
    ]);
  });

  test("a demand above C is throttled", async () => {
    const task = await lastTask({
      cpus: 1,
      duration: 60,
      tasks: [{ C: 2, T: 10, demand: 5, rtmon: true }],
    });
    expect(task.list.map(({ finish }) => finish)).toEqual([21, 51]);
    expect(task).toMatchObject({ throttles: 4, cpuMs: 10, misses: 2 });
  });

  test("a refusal names the task and the reason", async () => {
    const tasks = [
      { name: "a", C: 2, T: 5, rtmon: true },
      { name: "b", C: 4, T: 7, rtmon: true },
    ];
    const { failures } = await run({ duration: 20, tasks }, inline);
    expect(failures).toMatchObject([
      {
        kind: "admission",
        message: expect.stringMatching(/^b\[101\]: set_rtmon refused it: .*8 ms/),
      },
    ]);
  });
});

describe("deadline tasks", () => {
  const server = (name: string, cpus?: number[]) => ({
    name,
    C: 6,
    T: 10,
    policy: "deadline",
    cpus,
  });

  test("two of 60% pinned to one of two CPUs: the second is refused, with the reason", async () => {
    const { failures, tasks } = await run(
      { cpus: 2, duration: 100, tasks: [server("a", [0]), server("b", [0])] },
      inline,
    );
    expect(failures).toMatchObject([
      {
        kind: "admission",
        message: expect.stringMatching(/^b\[101\]: .*60%.* more than 100% of CPU 0/),
      },
    ]);
    expect(tasks.map(({ jobs }) => jobs)).toEqual([10, 0]);
  });

  test("pinned ones make partitions, and the others get what is left", async () => {
    const tasks = [server("a", [0]), server("b", [2, 3]), server("c", [2, 3]), server("d")];
    const result = await run({ duration: 100, tasks }, inline);
    expect(result.failures).toEqual([]);
    expect(
      result.tasks.map(({ ranOn, misses }) => [ranOn.map((cpu) => Math.min(cpu, 2))[0], misses]),
    ).toEqual([
      [0, 0],
      [2, 0],
      [2, 0],
      [1, 0],
    ]);
  });

  test("overlapping pins are refused before the run", async () => {
    await expect(run({ tasks: [server("a", [0, 1]), server("b", [1])] })).rejects.toThrow(
      /^tasks\[1\]: task "b": its CPUs \(1\) overlap those of "a" \(0-1\)/,
    );
    await expect(run({ cpus: 1, tasks: [server("a", [0]), server("b")] })).rejects.toThrow(
      "leave no CPU",
    );
  });

  test("any period is taken", async () => {
    const tasks = [
      { C: "5us", T: "20us", offset: 19_999, policy: "deadline" },
      { C: 1, T: "10s", policy: "deadline" },
    ];
    expect((await run({ duration: "20s", tasks }, inline)).tasks.map(({ jobs }) => jobs)).toEqual([
      50, 2,
    ]);
  });
});

describe("seeded variation", () => {
  const varying = {
    cpus: 1,
    duration: "20s",
    tasks: [{ C: 3, T: 10, demand: [1, 3], jitter: 2, sporadic: 4 }],
  };

  test("draws cover their ranges, and stay within them", async () => {
    const { list } = await lastTask(varying);
    const draws: [number[], number, number][] = [
      [list.map(({ start, finish }) => finish - start), 1, 3],
      [list.map(({ release, start }) => start - release), 0, 2],
      [list.slice(1).map(({ release }, index) => release - list[index].release), 10, 14],
    ];
    for (const [values, least, most] of draws) {
      expect(values.filter((value) => value < least - 1e-9 || value > most + 1e-9)).toEqual([]);
      expect(Math.min(...values)).toBeCloseTo(least, 1);
      expect(Math.max(...values)).toBeCloseTo(most, 1);
    }
  });

  test("the seed decides, and not the engine", async () => {
    const { list } = await lastTask(varying, { seed: 7, duration: "1s" });
    expect((await lastTask(varying, { seed: 7, duration: "1s", engine: "threads" })).list).toEqual(
      list,
    );
    expect((await lastTask(varying, { seed: 8, duration: "1s" })).list).not.toEqual(list);
  });
});

test("speeds, isolated CPUs and the other policies reach the machine", async () => {
  const tasks = [
    { C: 2, T: 10, cpus: 1 },
    { C: 2, T: 10, policy: "batch", nice: 3 },
    { C: 2, T: 10, policy: "idle" },
  ];
  const result = await run(
    { cpus: 2, duration: 100, speeds: [1, 0.5], isolated: 1, tasks },
    inline,
  );
  expect(
    result.tasks.map(({ policy, priority, ranOn, cpuMs }) => [policy, priority, ranOn, cpuMs]),
  ).toEqual([
    ["SCHED_FIFO", 99, [1], 40],
    ["SCHED_BATCH", 3, [0], 20],
    ["SCHED_IDLE", 0, [0], 20],
  ]);
});

test("the default duration holds two periods, up to the limit of time", async () => {
  expect(await run({ tasks: [{ C: 1, T: "1min" }] }, inline)).toMatchObject({
    durationMs: 120_000,
    tasks: [{ jobs: 2 }],
  });
  expect(await run({ tasks: [{ C: 1, T: "60d" }] }, inline)).toMatchObject({
    failures: [],
    tasks: [{ jobs: 2 }],
  });
});

slowTest("the largest task set runs", async () => {
  const tasks = Array.from({ length: 8000 }, (_, index) => ({
    C: "10us",
    T: 100 + index,
    cpus: index % 4,
  }));
  const result = await run({ duration: 100, tasks }, { engine: "inline" });
  expect(result.failures).toEqual([]);
  expect(result.tasks.filter(({ jobs }) => jobs === 1)).toHaveLength(8000);
});
