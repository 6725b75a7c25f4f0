// Against one CPU of Debian's Linux 6.12.107 under QEMU, with the settings below and no timer slack.
import { expect, test } from "vitest";
import { run } from "../../host/index.ts";
import {
  compute,
  makeCgroup,
  ms,
  Policy,
  SchedFlag,
  sched_setattr,
  sleepUntil,
  startJob,
  writeCgroupFile,
} from "../../userland/index.ts";
import { fixture } from "../support/cli.ts";
import { scheduleOf } from "./support.ts";

const scenarios = JSON.parse(fixture("linux/linux-6.12.json"));
const sysctls = { "kernel.sched_base_slice_ns": 2.1e6, "kernel.sched_rt_runtime_us": 950_000 };

function bodyOf(task) {
  return function* () {
    const attributes = {
      policy: Policy[`SCHED_${task.policy.toUpperCase()}`],
      priority: task.priority,
      flags: task.reclaim ? SchedFlag.SCHED_FLAG_RECLAIM : 0,
      runtimeNs: ms(task.slice_ms ?? task.runtime_ms ?? 0),
      deadlineNs: ms(task.period_ms ?? 0),
    };
    if (task.cgroup_cpu_max) {
      yield* writeCgroupFile("cgroup.subtree_control", "+cpu");
      yield* makeCgroup("box");
      expect(yield* writeCgroupFile("box/cpu.max", task.cgroup_cpu_max)).toBe(0);
      expect(yield* writeCgroupFile("box/cgroup.procs", 0)).toBe(0);
    }
    expect(yield* sched_setattr(0, attributes)).toBe(0);
    yield* sleepUntil(0);
    if (!task.C) yield* compute(Infinity);
    for (let releaseNs = 0; ; releaseNs += ms(task.T)) {
      yield* startJob(releaseNs);
      yield* compute(ms(task.C));
    }
  };
}

function simulate(name: string) {
  const { tasks, duration_ms } = scenarios.find((scenario) => scenario.name === name);
  const bodies = Object.fromEntries(tasks.map((task) => [task.name, bodyOf(task)]));
  const result = scheduleOf(bodies, duration_ms, { linux: "6.12", sysctls });
  return tasks.map((task, index) => ({ ...task, ours: result.tasks[index] }));
}

const mean = (values: number[]) => values.reduce((sum, value) => sum + value) / values.length;

/** What docs/scheduling.md lists as not matched, and the CPU time that we give instead. */
const UNMATCHED_CPU_MS = {
  // Linux charges it 50 us for each of its 43 wake-ups.
  "sleeper-same-slice p": 43,
  "sleeper-short-slice p": 43,
  // Linux's three slices, and the half that a new task gets first.
  "idle-policy i": 3.5 * 2.1,
};

test.each(scenarios.map(({ name }) => name))(
  "%s: CPU times are within 2%, and mean responses within 10% or 0.5 ms",
  (name) => {
    for (const { name: task, measured, ours } of simulate(name)) {
      const cpuMs = mean(measured.cpu_ms);
      const knownMs = UNMATCHED_CPU_MS[`${name} ${task}`];
      if (knownMs) expect(ours.cpuMs).toBeCloseTo(knownMs, 6);
      else expect(Math.abs(ours.cpuMs - cpuMs)).toBeLessThan(0.02 * cpuMs);
      if (!measured.mean_response_ms) continue;
      const responseMs = mean(measured.mean_response_ms);
      expect(Math.abs(ours.responseMs.mean - responseMs)).toBeLessThan(
        Math.max(0.1 * responseMs, 0.5),
      );
    }
  },
);

test("a short slice makes a sleeper's responses three times as quick, as on Linux", () => {
  const [same, short] = ["sleeper-same-slice", "sleeper-short-slice"].map(
    (name) => simulate(name)[2],
  );
  expect(
    mean(same.measured.mean_response_ms) / mean(short.measured.mean_response_ms),
  ).toBeGreaterThan(3);
  expect(same.ours.responseMs.mean / short.ours.responseMs.mean).toBeGreaterThan(3);
});

test("the fair server goes on serving a shell whose child has just exited", async () => {
  const script = "chrt -f 50 hog & sleep 0; sleep 0; sleep 0";
  const result = await run({ script }, { engine: "inline", cpus: 1, linux: "6.12", check: true });
  expect(result).toMatchObject({ failures: [], durationMs: 950 });
});
