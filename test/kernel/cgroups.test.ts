import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { Errno } from "../../kernel/abi/errno.ts";
import { Syscall } from "../../kernel/abi/syscalls.ts";
import {
  compute,
  errno,
  gettid,
  makeCgroup,
  ms,
  Policy,
  readCgroupFile,
  removeCgroup,
  sched_getaffinity,
  sched_setaffinity,
  sched_setattr,
  sleep,
  sleepUntil,
  startThread,
  writeCgroupFile,
} from "../../userland/index.ts";
import { runBody } from "../support/guest.ts";
import { type Body, runClean, scheduleOf, taskOf, work } from "./support.ts";

const hog = work(1e6);

/** Makes the groups that the files are in, with both controllers, and writes the files. */
function* setUp(files: Record<string, string | number>) {
  for (const [path, value] of Object.entries(files)) {
    let folder = "";
    for (const name of path.split("/").slice(0, -1)) {
      yield* writeCgroupFile(`${folder}cgroup.subtree_control`, "+cpu +cpuset");
      folder += `${name}/`;
      yield* makeCgroup(folder);
    }
    expect(yield* writeCgroupFile(path, value), path).toBe(0);
  }
}

function inGroup(path: string, files: Record<string, string | number>, body: Body = hog): Body {
  return function* () {
    yield* setUp({ ...files, [`${path}/cgroup.procs`]: 0 });
    yield* sleepUntil(0);
    yield* body();
  };
}

function* errorOf(call: ReturnType<typeof makeCgroup>) {
  return (yield* call) < 0 ? errno() : 0;
}

function cpuTimes(...args: Parameters<typeof scheduleOf>) {
  return scheduleOf(...args).tasks.map(({ cpuMs }) => cpuMs);
}

describe.each(["6.1", "6.12"] as const)("on Linux %s", (linux) => {
  test("groups share a CPU by weight, however many tasks each has", () => {
    const weights = { "a/cpu.weight": 300, "b/cpu.weight": 100 };
    const [a, b1, b2] = cpuTimes(
      { a: inGroup("a", weights), b1: inGroup("b", {}), b2: inGroup("b", {}) },
      2000,
      { linux },
    );
    expect([a, b1, b2].map((cpuMs) => Math.round(cpuMs / 50) * 50)).toEqual([1500, 250, 250]);
  });

  test("hogs on any number of CPUs get their group's quota in each period", () => {
    const sizes = fc.tuple(fc.integer({ min: 1, max: 4 }), fc.integer({ min: 1, max: 5 }));
    const property = fc.property(sizes, fc.integer({ min: 1, max: 9 }), ([cpus, hogs], quotaMs) => {
      const files = { "a/cpu.max": `${quotaMs * 1000} 20000` };
      const bodies = Array.from({ length: hogs }, (_, n) => [`hog${n}`, inGroup("a", files)]);
      const times = cpuTimes(Object.fromEntries(bodies), 100, { cpus, linux });
      // Under 6.12 the first period ends half way.
      expect(times.reduce((sum, cpuMs) => sum + cpuMs)).toBeCloseTo(
        quotaMs * (linux === "6.1" ? 5 : 6),
        4,
      );
    });
    fc.assert(property, { seed: 1, numRuns: 25 });
  });

  test("a quota does not hold real-time tasks", () => {
    const fifo = taskOf({ policy: Policy.SCHED_FIFO, priority: 1 }, 0, hog);
    expect(cpuTimes({ a: inGroup("a", { "a/cpu.max": 1000 }, fifo) }, 50, { linux })).toEqual([50]);
  });

  test("what becomes of a task's own affinity when its cpuset changes", () => {
    runClean(
      function* () {
        yield* setUp({ "a/cpuset.cpus": "1-2", "a/cgroup.procs": 0 });
        expect(yield* errorOf(sched_setaffinity(0, [0]))).toBe(Errno.EINVAL);
        yield* sched_setaffinity(0, [0, 2]);
        expect(yield* sched_getaffinity(0)).toEqual([2]);
        yield* setUp({ "a/cpuset.cpus": "0-3" });
        expect(yield* sched_getaffinity(0)).toEqual(linux === "6.1" ? [0, 1, 2, 3] : [0, 2]);
      },
      { cpus: 4, linux },
    );
  });
});

test("a parent's quota holds its children together", () => {
  const files = { "p/cpu.max": "30000 100000", "p/a/cpu.max": "10000 100000" };
  const bodies = { a: inGroup("p/a", files), b: inGroup("p/b", {}) };
  expect(cpuTimes(bodies, 1000, { cpus: 2 })).toEqual([100, 200]);
});

test("cpu.stat counts usage, periods and throttling", () => {
  runClean(function* () {
    yield* setUp({ "a/cpu.max": "20000 100000", "a/cgroup.procs": 0 });
    yield* compute(ms(50));
    expect((yield* readCgroupFile("a/cpu.stat"))?.split("\n").slice(0, 6)).toEqual([
      "usage_usec 50000",
      "user_usec 50000",
      "system_usec 0",
      "nr_periods 2",
      "nr_throttled 2",
      "throttled_usec 160000",
    ]);
  });
});

test("a throttled task runs at once when its quota is lifted, or when it leaves", () => {
  for (const [file, value] of [["a/cpu.max", "max"] as const, ["cgroup.procs", 100] as const]) {
    const free = taskOf({ policy: Policy.SCHED_OTHER }, 30, () => writeCgroupFile(file, value));
    expect(cpuTimes({ a: inGroup("a", { "a/cpu.max": 10_000 }), free }, 100)[0]).toBe(80);
  }
});

test("a partition takes its CPUs from the others, and admits deadline tasks by itself", () => {
  runClean(
    function* () {
      yield* setUp({ "rt/cpuset.cpus": 3, "rt/cpuset.cpus.partition": "root" });
      expect(yield* sched_getaffinity(0)).toEqual([0, 1, 2]);
      yield* setUp({ "rt/cgroup.procs": 0 });
      const reserve = (runtimeMs: number) =>
        sched_setattr(0, {
          policy: Policy.SCHED_DEADLINE,
          runtimeNs: ms(runtimeMs),
          deadlineNs: ms(100),
        });
      expect([yield* errorOf(reserve(96)), yield* errorOf(reserve(95))]).toEqual([Errno.EBUSY, 0]);
      yield* setUp({ "other/cpuset.cpus": "2-3", "other/cpuset.cpus.partition": "root" });
      expect(yield* readCgroupFile("other/cpuset.cpus.partition")).toBe(
        "root invalid (Cpu list in cpuset.cpus not exclusive)\n",
      );
    },
    { cpus: 4, sysctls: { "kernel.sched_rt_runtime_us": 950_000 } },
  );
});

test("only a threaded group takes a single thread", () => {
  runClean(function* () {
    yield* setUp({ "p/cgroup.procs": 0 });
    yield* makeCgroup("p/t");
    const thread = yield* startThread(() => sleep(ms(1)));
    const move = () => errorOf(writeCgroupFile("p/t/cgroup.threads", thread.tid));
    expect(yield* move()).toBe(Errno.EOPNOTSUPP);
    yield* writeCgroupFile("p/t/cgroup.type", "threaded");
    expect(yield* move()).toBe(0);
    expect(yield* readCgroupFile("p/cgroup.threads")).toBe(`${yield* gettid()}\n`);
    expect(yield* readCgroupFile("p/cgroup.type")).toBe("domain threaded\n");
    yield* thread.join();
  });
});

test("mistakes get Linux's errors", () => {
  runClean(function* () {
    yield* makeCgroup("a");
    expect(yield* errorOf(writeCgroupFile("a/cpu.max", 5000))).toBe(Errno.ENOENT);
    yield* setUp({ "a/cgroup.procs": 0 });
    const errors = [
      [makeCgroup("a"), Errno.EEXIST],
      [makeCgroup("x/y"), Errno.ENOENT],
      [removeCgroup("a"), Errno.EBUSY],
      [writeCgroupFile("a/cpu.max", 999), Errno.EINVAL],
      [writeCgroupFile("a/cpu.weight", 0), Errno.ERANGE],
      [writeCgroupFile("a/cpuset.cpus", "3-1"), Errno.EINVAL],
      [writeCgroupFile("a/cgroup.procs", 4242), Errno.ESRCH],
      [writeCgroupFile("cgroup.subtree_control", "+memory"), Errno.EINVAL],
    ] as const;
    for (const [call, error] of errors) expect(yield* errorOf(call)).toBe(error);
  });
});

test("a task that wakes with a debt larger than the quota pays it off, period by period", async () => {
  const { console, failures } = await runBody(
    `yield* writeCgroupFile("cgroup.subtree_control", "+cpu");
     yield* makeCgroup("box");
     yield* writeCgroupFile("box/cpu.max", "1000 10000");
     yield* writeCgroupFile("box/cgroup.procs", 0);
     yield* syscall(${Syscall.StallCore}, ms(4));
     yield* sleepUntil(ms(55));
     yield* print(yield* now());`,
  );
  expect([console, failures]).toEqual([["90000000"], []]);
});
