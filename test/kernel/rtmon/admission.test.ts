import fc from "fast-check";
import { expect, test, vi } from "vitest";
import { Errno } from "../../../kernel/abi/errno.ts";
import { findMiss } from "../../../kernel/abi/rtmon.ts";
import { fixture } from "../../support/cli.ts";
import { simulate } from "../../support/simulate.ts";
import { depth, slowTest } from "../../support/slow.ts";
import { resolved } from "../../support/task-sets.ts";
import { runGuest, sleeper } from "./support.ts";

type Request = [cost: number, period: number];

test("gives every verdict of the reference", async () => {
  const cases: { requests: Request[]; admitted: boolean[] }[] = JSON.parse(
    fixture("admission.json"),
  );
  const { printed } = await runGuest(`
    for (const requests of ${JSON.stringify(cases.map(({ requests }) => requests))}) {
      const [pids, verdicts] = [[], []];
      for (const [C, T] of requests) {
        pids.push(yield* ${sleeper});
        verdicts.push((yield* set_rtmon(pids.at(-1), C, T)) === 0);
      }
      yield* show(verdicts);
      for (const pid of pids) { yield* kill(pid, 9); yield* waitpid(pid); }
      yield* sleep(1);
    }`);
  expect(cases).toHaveLength(150);
  expect(printed).toEqual(cases.map(({ admitted }) => admitted));
});

/** The textbook's recurrence, task by task. `tasks` are in the order of priority. */
function responseTimes(tasks: Request[], limit?: number) {
  return tasks.map(([cost, period], index) => {
    for (let response = cost; response <= (limit ?? period); ) {
      const above = tasks.slice(0, index).map(([C, T]) => Math.ceil(response / T) * C);
      const demand = above.reduce((sum, part) => sum + part, cost);
      if (demand === response) return response;
      response = demand;
    }
    return Infinity;
  });
}

const byPeriod = (tasks: Request[]) => tasks.toSorted((one, other) => one[1] - other[1]);
const request = (periods: fc.Arbitrary<number>) =>
  periods.chain((T) =>
    fc.tuple(fc.integer({ min: 1, max: Math.ceil(T / 2) }), fc.constant(T)),
  ) as fc.Arbitrary<Request>;
const anySet = fc.array(request(fc.integer({ min: 1, max: 40 })), { minLength: 1, maxLength: 8 });
/** Harmonic periods, topped up to utilisation 1 by as many of the last requests as fit. */
const fullSet = fc
  .array(request(fc.constantFrom(4, 8, 16, 32)), { minLength: 1, maxLength: 5 })
  .map((set) => [...set, ...[16, 8, 4, 2, 1].map((C): Request => [C, 32])]);

test("agrees with the recurrence on any set", () => {
  const agrees = fc.property(anySet, (set) => {
    const miss = findMiss(set.map(([costMs, periodMs], pid) => ({ pid, costMs, periodMs })));
    expect(miss !== undefined).toBe(responseTimes(byPeriod(set)).includes(Infinity));
    if (!miss) return;
    const { periodMs } = miss.late;
    const costMs = set.reduce((sum, [C, T]) => (T === periodMs ? sum + C : sum), 0);
    const above = set.filter(([, T]) => T < periodMs);
    const expected = responseTimes([...above, [costMs, periodMs]], 1000).at(-1);
    expect(miss.responseMs > 1000 ? Infinity : miss.responseMs).toBe(expected);
  });
  fc.assert(agrees, { seed: 1, numRuns: 3000 });
});

test.each<[string, (index: number) => Request]>([
  ["many periods", (index) => [1, 7000 - index]],
  ["a short period among them", (index) => (index === 0 ? [1, 2] : [1, 10_000 - index])],
  ["an overload", (index) => [4, 10_000 - index]],
])("one admission looks at each task a few times: %s", (_, requestOf) => {
  const count = 4000;
  let reads = 0;
  const reservations = Array.from({ length: count }, (_, pid) => ({
    pid,
    costMs: requestOf(pid)[0],
    get periodMs() {
      reads++;
      return requestOf(pid)[1];
    },
  }));
  findMiss(reservations);
  expect(reads).toBeGreaterThan(count);
  expect(reads).toBeLessThan(20 * count);
});

test("a refusal among many tasks does not list them all", async () => {
  const charactersParsedFor = async (count: number) => {
    const tasks = Array.from({ length: count }, () => ({ C: 1, T: count / 2, rtmon: true }));
    const taskSet = await resolved({ duration: 1, tasks });
    const parse = vi.spyOn(JSON, "parse");
    const result = await simulate(taskSet);
    const characters = parse.mock.calls.reduce((sum, [text]) => sum + text.length, 0);
    parse.mockRestore();
    expect(result.tasks.filter(({ exitStatus }) => exitStatus)).toHaveLength(count / 2);
    return characters;
  };
  expect(await charactersParsedFor(160)).toBeLessThan(2.2 * (await charactersParsedFor(80)));
});

slowTest("4,000 tasks of as many periods are admitted", async () => {
  const tasks = Array.from({ length: 4000 }, (_, i) => ({ C: 1, T: 10_000 - i, rtmon: true }));
  const result = await simulate(await resolved({ duration: 1, tasks }));
  expect(result).toMatchObject({ end: "limit", failures: [], tasks: { length: 4000 } });
});

test("an admitted set misses nothing, and its worst responses are the analysis's", async () => {
  const sets = [anySet, fullSet].flatMap((sets) => fc.sample(sets, { seed: 2, numRuns: 40 }));
  const { printed, result } = await runGuest(
    `
    yield* sched_setscheduler(0, Policy.SCHED_FIFO, 99);
    for (const requests of ${JSON.stringify(sets)}) {
      const tasks = [];
      for (const [C, T] of requests) {
        const pid = yield* spawn("./job.ts", [yield* now(), C, T]);
        if ((yield* set_rtmon(pid, C, T)) === 0) tasks.push({ pid, C, T });
        else yield* kill(pid, 9);
      }
      tasks.sort((one, other) => one.T - other.T);
      for (const [rank, { pid }] of tasks.entries())
        yield* sched_setscheduler(pid, Policy.SCHED_FIFO, 98 - rank);
      yield* show(tasks);
      yield* sleep(ms(400));
      for (const { pid } of tasks) yield* kill(pid, 9);
      while (yield* waitpid());
    }`,
    { cpus: 1 },
    {
      "job.ts": `
        const [start, C, T] = args.map(Number);
        for (let release = start; ; release += ms(T)) {
          yield* announceJob(release, ms(T));
          yield* compute(ms(C));
          yield* finishJob();
          yield* wait_until_next_period();
        }`,
    },
  );
  let fullSets = 0;
  for (const tasks of printed as { pid: number; C: number; T: number }[][]) {
    const measured = tasks.map(({ pid }) => result.tasks.find((task) => task.pid === pid));
    expect(measured.map((task) => task?.responseMs?.max)).toEqual(
      responseTimes(tasks.map(({ C, T }) => [C, T])),
    );
    expect(measured.filter((task) => task?.misses || task?.throttles)).toEqual([]);
    if (tasks.reduce((sum, { C, T }) => sum + C / T, 0) === 1) fullSets++;
  }
  expect(printed).toHaveLength(80);
  expect(fullSets).toBeGreaterThanOrEqual(40);
});

test("a refusal changes nothing, and names the task that would miss", async () => {
  const { printed, result } = await runGuest(`
    const [slow, fast] = [yield* ${sleeper}, yield* ${sleeper}];
    yield* set_rtmon(slow, 4, 7);
    yield* show([yield* set_rtmon(fast, 2, 5), errno(), rtmonRefusal()]);
    yield* set_rtmon(fast, 1, 1);
    yield* show(rtmonRefusal());
    yield* print_rtmon(-1);`);
  const miss = "PID 101 (C 4 ms, T 7 ms) would miss its deadline: its response time would be";
  expect(printed).toEqual([[-1, Errno.EBUSY, `${miss} 8 ms`], `${miss} over 100000 ms`]);
  expect(result.dmesg).toEqual(["[    0.000000] print_rtmon: PID 101, C 4 ms, T 7 ms, usage 0 ms"]);
});

test("per-CPU admission tests each CPU, and again when an affinity changes", async () => {
  const { printed } = await runGuest(
    `
    const [a, b, c] = [yield* ${sleeper}, yield* ${sleeper}, yield* ${sleeper}];
    yield* sched_setaffinity(a, [0]);
    yield* sched_setaffinity(b, [1]);
    yield* show([yield* set_rtmon(a, 6, 10), yield* set_rtmon(b, 6, 10)]);
    yield* writeSysctl("rtmon.per_cpu_admission", 1);
    yield* show(yield* set_rtmon(b, 6, 10));
    yield* show([yield* set_rtmon(c, 6, 10), rtmonRefusal().slice(0, 8)]);
    yield* show([yield* sched_setaffinity(b, [0, 1]), errno(), yield* sched_getaffinity(b)]);
    yield* show([yield* sched_setaffinity(b, [2]), yield* sched_setaffinity(a, [0, 1])]);
    yield* show([yield* writeSysctl("rtmon.per_cpu_admission", 0), errno()]);`,
  );
  expect(printed).toEqual([
    [0, -1],
    0,
    [-1, "on CPU 0"],
    [-1, Errno.EBUSY, [1]],
    [0, 0],
    [-1, Errno.EBUSY],
  ]);
});

test("on live, callers on all cores together never get more than one CPU", async () => {
  const wins = depth(50, 1000);
  const { result } = await runGuest(
    `for (let cpu = 0; cpu < 4; cpu++) yield* spawn("./claim.ts", [cpu]);
     while (yield* waitpid());`,
    { engine: "live" },
    {
      "claim.ts": `
        yield* sched_setaffinity(0, [Number(args[0])]);
        yield* sleepUntil(ms(500));
        let wins = 0;
        while (wins < ${wins}) {
          if ((yield* set_rtmon(0, 6000, 10000)) < 0) continue;
          yield* print_rtmon(-1);
          yield* cancel_rtmon(0);
          wins++;
        }`,
    },
  );
  // Each winner lists everybody who is admitted, which must be itself alone.
  expect(result.dmesg).toHaveLength(4 * wins);
});
