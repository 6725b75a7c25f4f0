import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { explore, replay } from "../../../host/index.ts";
import { root, rtemu, scratch } from "../../support/cli.ts";
import { slowTest } from "../../support/slow.ts";
import { readLogs, runFile, runText } from "./support.ts";

const fifo = (priority: number, cpu = 0) =>
  `"policy": "SCHED_FIFO", "priority": ${priority}, "cpus": [${cpu}]`;
const timer = (periodMs: number, rest = '"ref": "unique"') =>
  `"timer": { ${rest}, "period": ${periodMs * 1000} }`;

async function play(tasks: string, options = {}, global = "") {
  const run = await runText(`{ "tasks": { ${tasks} }, "global": { ${global} } }`, options);
  expect(run.failures).toEqual([]);
  const of = (name: string) => run.slices.filter(([task]) => task === name);
  return { ...run, starts: (name: string) => of(name).map(([, fromMs]) => fromMs), of };
}

describe("threads", () => {
  test("start at 0, or after their delay, with their policy and CPUs", async () => {
    const { slices, end } = await play(`
      "low": { ${fifo(1, 2)}, "instance": 2, "loop": 1, "run": 1000 },
      "high": { ${fifo(9, 2)}, "loop": 1, "run": 1000 },
      "late": { ${fifo(9, 3)}, "delay": 500, "loop": 2, "run": 1000 }`);
    expect(slices).toEqual([
      ["high", 0, 1, 2],
      ["late", 0.5, 2.5, 3],
      ["low-0", 1, 2, 2],
      ["low-1", 2, 3, 2],
    ]);
    expect(end).toBe("finished");
  });

  test("run is work, and runtime is elapsed time", async () => {
    const beside = (event) => `"a": { ${fifo(1)}, "loop": 1, "${event}": 10000 },
      "b": { ${fifo(2)}, "delay": 2000, "loop": 1, "run": 3000 }`;
    expect((await play(beside("run"))).durationMs).toBe(13);
    expect((await play(beside("runtime"))).durationMs).toBe(10);
  });

  test("a phase's policy persists, also into the next loop, but its CPUs do not", async () => {
    const { of, tasks } = await play(`
      "t": { "cpus": [0], "loop": 2, "phases": {
        "a": { "run": 1000 },
        "b": { ${fifo(9, 1)}, "run": 1000 },
        "a": { "run": 1000 } } },
      "rival": { ${fifo(5)}, "delay": 1500, "loop": 1, "run": 9000 }`);
    expect(of("t")).toEqual([
      ["t", 0, 1, 0],
      ["t", 1, 2, 1],
      ["t", 2, 4, 0],
      ["t", 4, 5, 1],
      ["t", 5, 6, 0],
    ]);
    expect(tasks.t).toMatchObject({ policy: "SCHED_FIFO", priority: 9 });
  });

  test("a deadline task keeps to its budget, and may move between partitions", async () => {
    const { of } =
      await play(`"t": { "policy": "SCHED_DEADLINE", "dl-runtime": 2000, "dl-period": 10000, "loop": 1,
      "phases": { "a": { "cpus": [1], "run": 3000 }, "b": { "cpus": [2], "run": 1000 } } }`);
    expect(of("t")).toEqual([
      ["t", 0, 2, 1],
      ["t", 10, 11, 1],
      ["t", 11, 12, 2],
    ]);
  });

  test("deadline tasks that do not fit their CPU fail by name", async () => {
    const task =
      '"policy": "SCHED_DEADLINE", "dl-runtime": 6000, "dl-period": 10000, "cpus": [0], "run": 1';
    const { console, failures } = await runText(
      `{ "tasks": { "a": { ${task} }, "b": { ${task} } } }`,
    );
    expect(console).toEqual([
      expect.stringMatching(/task "b": cannot run under SCHED_DEADLINE: .*busy/),
    ]);
    expect(failures).toHaveLength(1);
  });

  test("a fork starts a thread with its own task's policy, CPUs and delay, which counts from time 0", async () => {
    const { slices } = await play(`
      "child": { ${fifo(5, 1)}, "instance": 0, "delay": 1100, "loop": 1, "run": 500 },
      "parent": { "policy": "SCHED_DEADLINE", "dl-runtime": 9000, "cpus": [0], "loop": 2, "run": 1000, "fork": "child" }`);
    expect(slices).toEqual([
      ["parent", 0, 2, 0],
      ["child", 1.1, 1.6, 1],
      ["child-1", 2, 2.5, 1],
    ]);
  });

  test("forks without end stop at the limit", async () => {
    const { console } = await runText(`{ "tasks": { "a": { "fork": "b", "sleep": 10 },
      "b": { "instance": 0, "loop": 1, "run": 1 } } }`);
    expect(console).toEqual([expect.stringContaining("the limit of 1024")]);
  });

  test("a loop of nothing but memory traffic keeps its CPU busy", async () => {
    expect((await play('"t": { "mem": 100 }', { duration: 50 })).tasks.t.cpuMs).toBe(50);
  });

  test("dl-runtime is a normal thread's time slice on Linux 6.12", async () => {
    const pair =
      '"t": { "instance": 2, "cpus": [0], "dl-runtime": 20000, "loop": 1, "run": 90000 }';
    const longestMs = async (linux: string) =>
      Math.max(
        ...(await play(pair, { linux, duration: 100 })).slices.map(([, from, to]) => to - from),
      );
    expect(await longestMs("6.12")).toBeGreaterThanOrEqual(20);
    expect(await longestMs("6.1")).toBeLessThan(20);
  });

  test("yield lets an equal run", async () => {
    const { slices } = await play(
      `"t": { ${fifo(1)}, "instance": 2, "loop": 2, "run": 1000, "yield": "" }`,
    );
    expect(slices.map(([task]) => task)).toEqual(["t-0", "t-1", "t-0", "t-1"]);
  });
});

describe("timers and jobs", () => {
  const overrun = (mode: string) => `
    "t": { ${fifo(1)}, "loop": 5, "run": 1000, ${timer(10, `"ref": "x", "mode": "${mode}"`)} },
    "hog": { ${fifo(2)}, "loop": 1, "run": 25000 }`;

  test("a late relative timer starts a new grid", async () => {
    const { of, tasks } = await play(overrun("relative"));
    expect(of("t").map(([, from, to]) => [from, to])).toEqual([
      [25, 27],
      [36, 37],
      [46, 47],
      [56, 57],
    ]);
    expect(tasks.t).toMatchObject({ jobs: 5, misses: 1, responseMs: { min: 1, max: 26 } });
  });

  test("a late absolute timer catches up", async () => {
    const { of, tasks } = await play(overrun("absolute"));
    expect(of("t").map(([, from, to]) => [from, to])).toEqual([
      [25, 28],
      [30, 31],
      [40, 41],
    ]);
    expect(tasks.t).toMatchObject({ jobs: 5, misses: 2 });
  });

  test.each([
    ["one task's own timer leaves another's relative", "unique", [26, 36, 46]],
    ["a shared timer holds for every task", "tick", [26, 30]],
  ])("the absolute mode of %s", async (_, ref, starts) => {
    const { slices } = await play(`
      "other": { "instance": 0, ${timer(10, `"ref": "${ref}", "mode": "absolute"`)} },
      "t": { "loop": 1, "phases": { "late": { "sleep": 26000, ${timer(10, `"ref": "${ref}"`)} },
        "steady": { "loop": 3, "run": 1000, ${timer(10, `"ref": "${ref}"`)} } } }`);
    expect(slices.map(([, fromMs]) => fromMs)).toEqual(starts);
  });

  test.each([
    ["absolute", [25, 30], 2],
    ["relative", [25, 36, 46], 1],
  ])("a forked thread's %s timer counts from time 0", async (mode, expected, misses) => {
    const { starts, tasks } = await play(`"parent": { "loop": 1, "sleep": 25000, "fork": "t" },
      "t": { "instance": 0, "loop": 4, "run": 1000, ${timer(10, `"ref": "unique", "mode": "${mode}"`)} }`);
    expect(starts("t")).toEqual(expected);
    expect(tasks.t).toMatchObject({ jobs: 4, misses });
  });

  test("each user of a shared timer advances it; a unique one is the thread's own", async () => {
    const pair = (ref) =>
      `"t": { "instance": 2, "loop": 3, "run": 1000, ${timer(10, `"ref": "${ref}"`)} }`;
    const shared = await play(pair("tick"));
    expect([shared.starts("t-0"), shared.starts("t-1")]).toEqual([
      [0, 10, 30],
      [0, 20, 40],
    ]);
    expect([shared.tasks["t-0"].misses, shared.tasks["t-1"].misses]).toEqual([0, 0]);
    expect((await play(pair("unique1"))).starts("t-1")).toEqual([0, 10, 20]);
  });

  test("work after its timer is a job too", async () => {
    const { starts, tasks } = await play(`"t": { "loop": 3, ${timer(10)}, "run": 4000 }`);
    expect(starts("t")).toEqual([10, 20, 30]);
    expect(tasks.t).toMatchObject({ jobs: 3, misses: 0, responseMs: { min: 4, max: 4 } });
  });

  test("a job's deadline is that of its own phase's timer", async () => {
    const { tasks } = await play(`"t": { "loop": 2, "phases": {
      "fast": { "loop": 2, "run": 1000, ${timer(2)} }, "slow": { "run": 15000, ${timer(20)} } } }`);
    expect(tasks.t).toMatchObject({ jobs: 6, misses: 0 });
  });

  test("a period of 0 makes no jobs", async () => {
    const { tasks, durationMs } = await play(`"t": { "loop": 3, "run": 1000, ${timer(0)} }`);
    expect([tasks.t.jobs, durationMs]).toEqual([0, 3]);
  });
});

describe("synchronisation", () => {
  const wait = '"lock": "m", "wait": { "ref": "c", "mutex": "m" }, "unlock": "m"';

  test.each([
    ["signal", wait, [[5], []]],
    ["broad", wait, [[5], [5]]],
    ["sem_post", '"sem_wait": "c"', [[5], []]],
    ["resume", '"suspend": "c"', [[5], [5]]],
  ])("%s wakes whom it should", async (event, waiting, expected) => {
    const { starts, end } = await play(
      `"high": { ${fifo(9, 1)}, ${waiting}, "run": 1000 }, "low": { ${fifo(8, 2)}, ${waiting}, "run": 1000 },
       "waker": { "loop": 1, "sleep": 5000, "${event}": "c" }`,
      { duration: 50 },
    );
    expect([starts("high"), starts("low")]).toEqual(expected);
    expect(end).toBe("limit");
  });

  test("sync hands over to a waiter, and waits", async () => {
    const { slices } = await play(`
      "server": { "cpus": [0], "loop": 1, ${wait}, "run": 2000, "signal": "c" },
      "client": { "cpus": [1], "loop": 1, "run": 1000,
        "lock": "m", "sync": { "ref": "c", "mutex": "m" }, "unlock": "m", "run": 1000 }`);
    expect(slices).toEqual([
      ["client", 0, 1, 1],
      ["server", 1, 3, 0],
      ["client", 3, 4, 1],
    ]);
  });

  test("a barrier waits for every instance", async () => {
    const { starts } = await play(`"a": { "instance": 2, "loop": 1, "barrier": "b", "run": 1000 },
      "b": { "loop": 1, "sleep": 7000, "barrier": "b" }`);
    expect([starts("a-0"), starts("a-1")]).toEqual([[7], [7]]);
  });

  test("a suspend whose name nobody resumes waits on its task's name", async () => {
    const { starts } = await play(`"a": { "loop": 1, "suspend": "whatever", "run": 1000 },
      "b": { "loop": 1, "sleep": 3000, "resume": "a" }`);
    expect(starts("a")).toEqual([3]);
  });

  test("a resume that comes early is lost; with a duration, the hang fails only a check", async () => {
    const text = `{ "tasks": { "a": { "loop": 1, "run": 1000, "suspend" }, "b": { "loop": 1, "resume": "a" } } }`;
    const hang = [{ kind: "deadlock", timeMs: 1, message: expect.stringContaining("condvar a") }];
    expect(await runText(text)).toMatchObject({ failures: hang, warnings: [] });
    expect(await runText(text, { duration: 50 })).toMatchObject({ failures: hang, warnings: [] });
    const unchecked = await runText(text, { duration: 50, check: false });
    expect(unchecked).toMatchObject({ failures: [], warnings: hang });
  });

  test("a cycle of locks fails, whatever the duration", async () => {
    const nested = (outer, inner) =>
      `{ "loop": 1, "lock": "${outer}", "run": 1000, "lock": "${inner}" }`;
    const text = `{ "tasks": { "a": ${nested("x", "y")}, "b": ${nested("y", "x")} } }`;
    expect((await runText(text, { duration: 50 })).failures).toMatchObject([{ kind: "deadlock" }]);
  });

  test("in the example, the servo misses deadlines only without inheritance", async () => {
    const text = readFileSync(join(root, "examples/rt-app-robot.json"), "utf8");
    const { tasks } = await runText(text);
    expect(tasks.servo).toMatchObject({ jobs: 100, misses: 0, responseMs: { max: 2 } });
    const without = await runText(text.replace('"pi_enabled": true', '"pi_enabled": false'));
    expect(without.tasks.servo).toMatchObject({ misses: 20, responseMs: { max: 22 } });
  });

  test("threads gives the schedule that inline gives", async () => {
    const path = join(root, "examples/rt-app-robot.json");
    const [inline, threads] = [await runFile(path), await runFile(path, { engine: "threads" })];
    expect({ ...threads, engine: "inline" }).toEqual(inline);
  });
});

describe("under explore", () => {
  const fileOf = (tasks: string) =>
    join(scratch({ "w.json": `{ "tasks": { ${tasks} }, "global": { "duration": 1 } }` }), "w.json");
  const handOver = (waiting: string, waking: string) =>
    fileOf(`"a": { "cpus": [0], "loop": 1, "run": 1000, "${waiting}": "go" },
      "b": { "cpus": [1], "loop": 1, "run": 1100, "${waking}": "go" },
      "server": { "cpus": [2], "suspend" }`);

  test("a resume that can come early is found, and replays as a failure", async () => {
    const path = handOver("suspend", "resume");
    expect(await runFile(path)).toMatchObject({ failures: [], warnings: [] });
    const { verdict, token } = await explore(path, { workers: 1 });
    expect(verdict).toBe("deadlock");
    expect(await replay(path, token)).toMatchObject({ verdict: "deadlock" });
  });

  slowTest(
    "a semaphore cures it, and a server that is left waiting is no false alarm",
    async () => {
      const result = await explore(handOver("sem_wait", "sem_post"), {
        workers: 1,
        strategy: "exhaustive",
      });
      expect(result).toMatchObject({ verdict: "pass", exhausted: true });
    },
  );
});

describe("logs", () => {
  test("have rt-app's columns, and stay out of the console", async () => {
    const logDir = join(scratch(), "new/logs");
    const { console } = await play(
      `"t": { ${fifo(1)}, "loop": 3, "run": 2000, ${timer(10)} },
       "hog": { ${fifo(2)}, "loop": 1, "sleep": 1000, "run": 3000, "sleep": 5000, "run": 10000 }`,
      { logDir },
      '"log_basename": "x", "calibration": 100',
    );
    expect(console).toEqual([]);
    expect(readFileSync(join(logDir, "x-t-0.log"), "utf8").split("\n")).toEqual([
      "#idx     perf      run   period           start             end          rel_st      slack c_duration   c_period     wu_lat",
      "   0       20     5000    19000               0           19000               0       5000       2000      10000       9000",
      "   0       20     2000     2000           19000           21000           19000      -1000       2000      10000          0",
      "   0       20     2000    10000           21000           31000           21000       8000       2000      10000          0",
      "",
    ]);
    expect(readLogs(logDir)["x-hog-1.log"]).toMatchObject([{ "#idx": 1, run: 13000, c_period: 0 }]);
  });

  test.each([
    [false, 9000],
    [true, 18_000],
  ])("cumulative_slack %s", async (isOn, slack) => {
    const logDir = scratch();
    const twice = `"run": 1000, ${timer(10)}, `.repeat(2);
    await play(`"t": { ${twice} "loop": 1 }`, { logDir }, `"cumulative_slack": ${isOn}`);
    expect(readLogs(logDir)["rt-app-t-0.log"]).toMatchObject([{ slack, c_period: 20_000 }]);
  });

  test("have safe names, forks included", async () => {
    const logDir = scratch();
    const long = "é".repeat(200);
    await play(
      `"a/../b": { "loop": 1, "fork": "${long}" }, "${long}": { "instance": 0, "loop": 1, "run": 1 }`,
      { logDir },
      '"log_basename": "../up"',
    );
    expect(readdirSync(logDir)).toEqual([
      "_._up-a_.._b-0.log",
      `_._up-${"é".repeat(45)}-1-0000.log`,
    ]);
  });

  test("a folder that cannot be made is a usage error", async () => {
    const cwd = scratch({ "w.json": '{ "tasks": { "t": { "loop": 1, "run": 1 } } }', taken: "" });
    const { status, stderr } = await rtemu(["run", "w.json", "--log-dir", "taken/logs"], { cwd });
    expect(status).toBe(2);
    expect(stderr).toContain("part of the path is not a folder");
    expect(readdirSync(cwd)).toEqual(["taken", "w.json"]);
  });
});
