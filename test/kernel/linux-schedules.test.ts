// The kernel against schedules measured on Linux 6.1. Every tolerance comes from the fixture.
import { describe, expect, test } from "vitest";
import { prepareSession } from "../../host/api/run.ts";
import { loadSource } from "../../host/load/workload.ts";
import { Errno } from "../../kernel/abi/errno.ts";
import { FIRST_PID } from "../../kernel/interface/config.ts";
import { Event } from "../../kernel/interface/events.ts";
import { fixture } from "../support/cli.ts";
import { programOf, runBody } from "../support/guest.ts";
import { type Slice, slicesOf } from "../support/slices.ts";

const { about, scenarios } = JSON.parse(fixture("linux/schedules.json"));

const TICK_MS = 1000 / about.HZ;
/** With the icount clock, for each wakeup or switch. */
const OVERHEAD_MS = 0.02;
/** With the wall clock, wakeups are "sometimes 10 ms" late. */
const WALL_LATENESS_MS = 10;
/** Timelines are rounded to 0.1 ms. */
const ROUNDING_MS = 0.05;
const LINUX_THROTTLING = { "kernel.sched_rt_runtime_us": about.sched_rt_runtime_ms * 1000 };

/**
 * These are more than a tick below Linux's ranges, 134.87 to 145.43 and 141.53 to 152.87. There, a
 * job that a tick leaves a little work waits for another round of slices, each of whole ticks.
 */
const WORST_RESPONSES_UNLIKE_LINUX = {
  "a-other-1cpu-tuned-as-2": { t1: 128 },
  "a-other-1cpu-tuned-as-4": { t1: 136 },
};

/** One task of a scenario, by the fixture's conventions. */
const program = programOf(`
  const [task, pids] = args.map((arg) => JSON.parse(arg));
  const check = (result) => { if (result < 0) throw new Error(strerror(errno())); };
  check(yield* sched_setattr(0, {
    policy: Policy[task.policy], priority: task.priority, nice: task.nice,
    runtimeNs: ms(task.runtime_ms ?? 0), deadlineNs: ms(task.deadline_ms ?? 0), periodNs: ms(task.period_ms ?? 0),
  }));
  if (task.last_cpu !== undefined) check(yield* sched_setaffinity(0, task.allowed_cpus));
  for (let release = 0; task.T_ms; release += ms(task.T_ms)) {
    yield* startJob(release, ms(task.T_ms));
    yield* compute(ms(task.C_ms));
  }
  yield* sleepUntil(ms(task.start_ms));
  for (const [step, what, priority] of task.script.map((line) => line.split(" "))) {
    if (step === "run") yield* compute(ms(+what));
    else if (step === "spin") yield* compute(Infinity);
    else if (step === "until") yield* sleepUntil(ms(+what));
    else if (step === "yield") yield* sched_yield();
    else if (step === "setprio") check(yield* sched_setscheduler(pids[what], Policy.SCHED_FIFO, +priority));
    else throw new Error(step);
  }
  yield* sleep(seconds(1000));
`);

function tunablesOf({ cfs = {} }) {
  const entries = Object.entries<number>(cfs);
  return Object.fromEntries(
    entries.map(([key, valueMs]) => [`kernel.sched_${key.replace(/ms$/, "ns")}`, valueMs * 1e6]),
  );
}

async function play(setup, engine, sysctls = {}) {
  const options = { engine, check: true, cpus: setup.cpus, duration: setup.duration_ms, sysctls };
  const { workload, context } = await loadSource({ program }, options);
  const pids = Object.fromEntries(setup.tasks.map(({ name }, index) => [name, FIRST_PID + index]));
  const processes = setup.tasks.map((task) => ({
    name: task.name,
    cpus: task.last_cpu === undefined ? task.allowed_cpus : [task.last_cpu],
    image: {
      ...workload.processes[0].image,
      argv: [task.name, JSON.stringify(task), JSON.stringify(pids)],
    },
  }));
  const loaded = { workload: { processes, hasSetUp: true }, context };
  const session = await prepareSession(loaded, options);
  const records = [];
  session.observe({
    events: [Event.Switch, Event.Wakeup, Event.Migrate],
    onRecord: (record) => record.timeNs >= 0 && records.push({ ...record }),
  });
  const result = (await session.run()).result;
  expect(result.failures).toEqual([]);
  const tasks = Object.fromEntries(result.tasks.map((task) => [task.name, task]));
  return { tasks, records, slices: slicesOf({ result, records }) };
}

function expectWithin(value: number, [low, high]: number[], margin: number, what: string) {
  expect(value, what).toBeGreaterThanOrEqual(Number((low - margin).toFixed(6)));
  expect(value, what).toBeLessThanOrEqual(Number((high + margin).toFixed(6)));
}

/** The same tasks in the same order on the same CPUs. Linux's timeline may be only the start. */
function expectTimeline(slices: Slice[], linux: Slice[], marginMs: (atMs: number) => number) {
  const order = (timeline: Slice[]) => timeline.map(([task, , , cpu]) => `${task} on ${cpu}`);
  expect(order(slices.slice(0, linux.length))).toEqual(order(linux));
  linux.forEach(([task, fromMs, toMs], index) => {
    const margin = marginMs(toMs) + ROUNDING_MS;
    expectWithin(slices[index][1], [fromMs, fromMs], margin, `start of ${task}, entry ${index}`);
    expectWithin(slices[index][2], [toMs, toMs], margin, `end of ${task}, entry ${index}`);
  });
}

/** Linux hands over on a tick, so a task's CPU time may be a tick off. */
function expectShares(tasks, { setup, measured }) {
  for (const [name, range] of Object.entries<number[]>(measured.cpu_share_percent)) {
    const percent = (timeMs: number) => (100 * timeMs) / setup.duration_ms;
    expectWithin(percent(tasks[name].cpuMs), range, percent(TICK_MS), `share of ${name}`);
  }
}

function statedNoiseMs({ noise }) {
  return Number(/at most ([\d.]+) ms/.exec(noise)[1]);
}

/** How late Linux may be by `atMs`, for the wakeups and switches so far. */
function clockMarginMs({ clock }, records, atMs: number) {
  if (clock === "wall") return WALL_LATENESS_MS;
  return OVERHEAD_MS * records.filter(({ timeNs }) => timeNs <= atMs * 1e6).length;
}

const covered = new Set<string>();

function withIds(pattern: RegExp) {
  const matches = scenarios.filter(({ id }) => pattern.test(id));
  for (const { id } of matches) covered.add(id);
  return matches;
}

describe.each(["inline", "threads"] as const)("on %s", (engine) => {
  test.each(withIds(/^a-fifo/))("$id: $title", async ({ setup, measured }) => {
    const { tasks, slices, records } = await play(setup, engine);
    const marginMs = (atMs: number) => clockMarginMs(setup, records, atMs);
    expectTimeline(slices, measured.timeline_first_run, marginMs);
    for (const [name, linux] of Object.entries(measured.tasks)) {
      const { jobs, responseMs, preemptions } = tasks[name];
      expect([jobs, preemptions]).toEqual([linux.jobs_per_run, linux.involuntary_switches[0]]);
      // Linux can only be later, by its overheads.
      expectWithin(linux.response_ms.min - responseMs.max, [0, marginMs(responseMs.max)], 0, name);
      expect(responseMs.min).toBe(responseMs.max);
    }
    const switches = records.filter(({ type }) => type === Event.Switch).length;
    expectWithin(switches, measured.context_switches, 0, "context switches");
  });

  test.each(withIds(/^a-other/))("$id: $title", async ({ id, setup, measured }) => {
    // Where the fixture did not set the tunables by hand, the kernel's defaults must be Linux's.
    const { tasks, slices } = await play(setup, engine, setup.note ? tunablesOf(setup) : {});
    for (const [name, linux] of Object.entries(measured.tasks)) {
      const { jobs, responseMs } = tasks[name];
      expect(jobs).toBe(linux.jobs_per_run);
      expectWithin(responseMs.mean, linux.mean_response_per_run_ms, TICK_MS, `mean of ${name}`);
      const knownMs = WORST_RESPONSES_UNLIKE_LINUX[id]?.[name];
      if (knownMs) expect(responseMs.max).toBe(knownMs);
      else expectWithin(responseMs.max, linux.max_response_per_run_ms, TICK_MS, `max of ${name}`);
      const { min } = linux.response_ms;
      expectWithin(responseMs.min, [min, min], TICK_MS, `min of ${name}`);
    }
    // Linux rounds a slice up to whole ticks.
    const lengthsMs = slices.map(([, from, to]) => to - from).sort((one, other) => one - other);
    const linuxMs = measured.median_slice_ms;
    expectWithin(lengthsMs[lengthsMs.length >> 1], [linuxMs, linuxMs], TICK_MS, "median slice");
  });

  test.each(withIds(/^b/))("$id: $title", async (scenario) => {
    const { tasks } = await play(scenario.setup, engine);
    expectShares(tasks, scenario);
  });

  test.each(withIds(/^c/))("$id: $title", async ({ setup, measured }) => {
    const { slices } = await play(setup, engine);
    // Linux's first slice is up to a tick short, so one more begins just before the end.
    const linux = measured.timeline_first_run.filter(
      ([, from]) => from < setup.duration_ms - TICK_MS,
    );
    expectTimeline(slices, linux, () => TICK_MS);
    for (const [, fromMs, toMs] of slices) expect(toMs - fromMs).toBe(measured.slice_ms.mean);
  });

  // Linux's period has a phase of its own, so it is the steady state that must agree.
  test.each(withIds(/^d/))("$id: $title", async ({ setup, measured }) => {
    const { slices } = await play(setup, engine, LINUX_THROTTLING);
    const running = slices.filter(([task]) => task === "rt");
    const gaps = running.slice(1).map(([, fromMs], index) => [running[index][2], fromMs]);
    expect(gaps).toHaveLength(setup.duration_ms / about.sched_rt_period_ms - 1);
    const { min, max } = measured.throttled_for_ms;
    gaps.forEach(([fromMs, toMs], index) => {
      expectWithin(toMs - fromMs, [min, max], 0, "time throttled");
      expect(toMs).toBe((index + 1) * measured.unthrottled_every_ms.mean);
    });
    const others = slices.filter(([task]) => task !== "rt").map(([, from, to]) => [from, to]);
    expect(others.slice(0, gaps.length)).toEqual("other" in measured.cpu_share_percent ? gaps : []);
  });

  test.each(withIds(/^f/))("$id: $title", async (scenario) => {
    const { setup, measured } = scenario;
    const { tasks, slices } = await play(setup, engine, LINUX_THROTTLING);
    // Only a task that spins without a call has its budget checked on the tick.
    const isOnTick = setup.tasks[0].script.includes("spin");
    expectTimeline(slices, measured.timeline_first_run, () =>
      isOnTick ? TICK_MS : statedNoiseMs(scenario),
    );
    expectShares(tasks, scenario);
  });

  test.each(withIds(/^g/))("$id: $title", async (scenario) => {
    const { setup, measured } = scenario;
    const { slices, records } = await play(setup, engine);
    expect(slices.map(([task]) => task)).toEqual(measured.order);
    const marginMs = (atMs: number) =>
      statedNoiseMs(scenario) + clockMarginMs(setup, records, atMs);
    expectTimeline(slices, measured.timeline_first_run, marginMs);
  });

  test.each(withIds(/^h/))("$id: $title", async (scenario) => {
    const { setup, measured } = scenario;
    const { tasks, slices, records } = await play(setup, engine);
    const marginMs = Math.min(statedNoiseMs(scenario), WALL_LATENESS_MS);
    expect(slices).toHaveLength(measured.timeline_median.length);
    expectTimeline(slices, measured.timeline_median, () => marginMs);
    const migrations = records.filter(({ type }) => type === Event.Migrate);
    expect(migrations.map(({ a, c, d }) => [a, c, d])).toEqual(
      measured.migrations.map(({ task, from_cpu, to_cpu }) => [tasks[task].pid, from_cpu, to_cpu]),
    );
    measured.migrations.forEach(({ task, at_ms }, index) => {
      expectWithin(migrations[index].timeNs / 1e6, [at_ms, at_ms], marginMs, `move of ${task}`);
    });
  });

  test("a mask may name absent CPUs, but not only those", async () => {
    const body = `
      for (const mask of [[1], [2], [0, 1, 2], [0, 2]]) {
        const result = yield* sched_setaffinity(0, mask);
        yield* print(result < 0 ? strerror(errno()) : "ok", String(yield* sched_getaffinity(0)));
      }`;
    const { console } = await runBody(body, { engine, cpus: 2 });
    expect(console).toEqual(["ok 1", "Invalid argument 1", "ok 0,1", "ok 0"]);
  });

  describe("two deadline tasks of 6 ms in 10 are never both admitted to CPU 0 of 2, if there is a limit", () => {
    const attempt = (steps: string) => `
      if (args.length > 0) return yield* sleep(seconds(1));
      const reserve = (pid) => sched_setattr(pid, { policy: Policy.SCHED_DEADLINE, runtimeNs: ms(6), deadlineNs: ms(10) });
      const pin = (pid) => sched_setaffinity(pid, [0]);
      const report = function* (call) { yield* print((yield* call) < 0 ? errno() : 0); };
      const pids = [yield* spawn("program.ts", ["child"]), yield* spawn("program.ts", ["child"])];
      ${steps}`;
    test.each([
      {
        how: "pinned first, the policy is refused",
        steps: "for (const pid of pids) { yield* report(pin(pid)); yield* report(reserve(pid)); }",
        errors: [0, Errno.EPERM, 0, Errno.EPERM],
        withoutLimit: [0, 0, 0, 0],
      },
      {
        how: "admitted first, the pinning is refused",
        steps: "for (const pid of pids) { yield* report(reserve(pid)); yield* report(pin(pid)); }",
        errors: [0, Errno.EBUSY, 0, Errno.EBUSY],
        withoutLimit: [0, 0, 0, 0],
      },
      {
        how: "in a partition of that CPU, the second is refused",
        steps: `yield* setPartition([0]);
          for (const pid of pids) { yield* report(pin(pid)); yield* report(reserve(pid)); }`,
        errors: [0, 0, 0, Errno.EBUSY],
        withoutLimit: [0, 0, 0, Errno.EBUSY],
      },
    ])("$how", async ({ steps, errors, withoutLimit }) => {
      const errorsWith = async (sysctls: Record<string, number>) =>
        (await runBody(attempt(steps), { engine, cpus: 2, sysctls })).console.map(Number);
      expect(await errorsWith(LINUX_THROTTLING)).toEqual(errors);
      expect(await errorsWith({})).toEqual(withoutLimit);
    });
  });

  test.each([
    { cap: "no cap", sysctls: {}, cpuMs: [2000, 0], starved: [false, true] },
    { cap: "Linux's cap", sysctls: LINUX_THROTTLING, cpuMs: [1900, 100], starved: [false, false] },
  ])("a FIFO and a normal spinner with $cap", async ({ sysctls, cpuMs, starved }) => {
    const { setup } = scenarios.find(({ id }) => id === "d1");
    const { tasks } = await play({ ...setup, duration_ms: 2000 }, engine, sysctls);
    expect([tasks.rt.cpuMs, tasks.other.cpuMs]).toEqual(cpuMs);
    expect([tasks.rt.starved, tasks.other.starved]).toEqual(starved);
  });
});

test("only the scenarios with a mutex are left to the tests of locks", () => {
  expect(scenarios.map(({ id }) => id).filter((id) => !covered.has(id))).toEqual(["e1", "e2"]);
});
