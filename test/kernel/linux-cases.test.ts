// Small programs whose results on Linux 6.1 are known, by measurement or from its source.
import { join } from "node:path";
import { expect, test } from "vitest";
import { type RunOptions, run } from "../../host/index.ts";
import { runFile } from "../host/rt-app/support.ts";
import { fixture, root, rtemu } from "../support/cli.ts";

const cwd = join(root, "test/fixtures/linux/cases");
const LINUX_LIMIT = { "kernel.sched_rt_runtime_us": 950_000 };

async function play(file: string, options: RunOptions = {}) {
  const result = await run(file, { cwd, engine: "inline", check: true, ...options });
  expect(result.failures).toEqual([]);
  return result;
}

async function linesOf(file: string, options: RunOptions = {}) {
  return (await play(file, { cpus: 1, ...options })).console;
}

function typed(file: string) {
  return rtemu(["shell", "--check", "--engine", "inline", file], { cwd });
}

test.each([
  ["19", 98.5],
  ["idle", 99.6],
  ["0", 50],
])("a thread that yields beside a hog of nice %s keeps its %d%%", async (nice, percent) => {
  const [line] = await linesOf("fair-yield.ts", { args: [nice] });
  expect(Math.abs(Number(/[\d.]+(?=%)/.exec(line)) - percent)).toBeLessThan(0.2);
});

test("five hogs on four CPUs get 80% each", async () => {
  const { tasks } = await play("one-hog-too-many.sh", { duration: "10s" });
  const shares = tasks.filter(({ name }) => name === "hog").map(({ cpuMs }) => cpuMs / 100);
  expect(shares.map(Math.round)).toEqual([80, 80, 80, 80, 80]);
});

test("leaving SCHED_DEADLINE and joining it again does not refill the budget", async () => {
  expect(await linesOf("dl-rejoin.ts")).toEqual(["90 ms of deadline-class work done at 900 ms"]);
});

test("a deadline task's bandwidth is taken until its 0-lag time", async () => {
  expect(await linesOf("dl-zero-lag.ts", { sysctls: LINUX_LIMIT })).toEqual([
    "at 55 ms, a second 60/100: Device or resource busy",
  ]);
});

test.each([
  [83.3, "Device or resource busy"],
  [83.4, "admitted"],
])("asking for that bandwidth at %d ms: %s", async (timeMs, answer) => {
  const program = fixture("linux/cases/dl-zero-lag.ts").replace("ms(55)", `ms(${timeMs})`);
  const { console } = await run({ program }, { engine: "inline", cpus: 1, sysctls: LINUX_LIMIT });
  expect(console).toEqual([`at ${timeMs} ms, a second 60/100: ${answer}`]);
});

test("a deadline task can be pinned while there is no limit", async () => {
  expect((await typed("dl-pin.sh")).stdout).toContain(
    "pin, then deadline: 0\ndeadline, then pin: 0\n",
  );
});

test("a deadline task goes to a CPU that is fast enough", async () => {
  expect((await play("dl-capacity.json")).tasks).toMatchObject([{ jobs: 100, misses: 0 }]);
});

test("SCHED_FLAG_RECLAIM and SCHED_FLAG_DL_OVERRUN", async () => {
  const withFlags = async (flags: string) => {
    const [line] = await linesOf("deadline-flags.ts", { args: [flags], sysctls: LINUX_LIMIT });
    return line.match(/[\d.]+/g)?.map((figure) => Math.round(Number(figure)));
  };
  expect(await withFlags("2")).toEqual([800, 0]);
  expect(await withFlags("4")).toEqual([200, 9]);
});

test("a task that can move makes room for a pinned one of its priority", async () => {
  const { tasks } = await play("equal-priority-pinned.json");
  expect(tasks.map(({ responseMs }) => responseMs?.max)).toEqual([50, 5]);
});

test("a round-robin slice outlasts a change of policy", async () => {
  expect(await linesOf("rr-slice.ts")).toEqual(["b first runs at 100 ms"]);
});

test("a round-robin slice of 0 means the default", async () => {
  expect((await typed("rr-slice-reset.sh")).stdout).toMatch(/^status 0\n100\n/);
});

test("throttling is logged once, and a runtime of 0 forbids SCHED_DEADLINE", async () => {
  const { stdout, stderr } = await typed("throttling.sh");
  expect(stdout).toMatch(/^1$/m);
  expect(stderr).toContain("Operation not permitted");
});

test("RLIMIT_RTTIME kills a real-time task that does not sleep", async () => {
  const { tasks, console } = await play("rttime.sh");
  expect(console).toContain("status 137");
  expect(tasks.find(({ name }) => name === "hog")?.cpuMs).toBe(200);
});

test("a cgroup confines a hog to its CPU and its quota", async () => {
  const { tasks } = await play("cgroups.sh", { duration: "1s" });
  expect(tasks.find(({ name }) => name === "hog")).toMatchObject({
    cpuMs: 250,
    ranOn: [2],
    throttles: 10,
  });
});

test("each call sets and gets only the attributes that it does on Linux", async () => {
  const answers = (await linesOf("attrs.ts")).map((line) => line.split(": ").at(-1));
  expect(answers).toEqual(["0", "0", "ok", "Invalid argument", "ok", "ok"]);
});

test("a taskset that is starved before its chrt is told where, by whom, and the cure", async () => {
  const { stdout } = await rtemu(["run", "--engine", "inline", "two-rr-one-cpu.sh"], { cwd });
  expect(stdout).toMatch(
    /^taskset\[102\] was starved: .* hog\[101\] \(SCHED_RR 10\) held CPU 1.*\n +put chrt before taskset$/m,
  );
  const script = `${"chrt -r 10 taskset -c 1 hog &\n".repeat(2)}sleep 10`;
  const swapped = await run({ script }, { engine: "inline" });
  const limited = await play("two-rr-one-cpu.sh", { sysctls: LINUX_LIMIT });
  for (const { tasks } of [swapped, limited])
    expect(tasks.filter(({ name, cpuMs }) => name === "hog" && cpuMs > 4000)).toHaveLength(2);
});

test("one task's absolute timer leaves another's relative", async () => {
  for (const file of ["absolute-leaks.json", "absolute-control.json"]) {
    const { tasks } = await play(file);
    expect(tasks.find(({ name }) => name === "rel")).toMatchObject({ jobs: 5, misses: 1 });
  }
});

test("a forked rt-app thread whose delay is over starts at once, and catches up", async () => {
  const { slices } = await runFile(join(cwd, "fork-origin.json"));
  expect(slices.map((slice) => slice.slice(0, 3))).toEqual([["child", 50, 53]]);
});

test("rt-app ignores period beside dl-runtime", async () => {
  const { tasks, durationMs } = await play("legacy-period.json");
  expect([tasks.find(({ name }) => name === "dl")?.cpuMs, durationMs]).toEqual([5, 5]);
});

test("a misspelt attribute throws", async () => {
  const { failures } = await run("setattr-unknown-key.ts", { cwd, engine: "inline" });
  expect(failures).toMatchObject([
    { message: expect.stringMatching(/TypeError.*unknown key "period".*did you mean "periodNs"/) },
  ]);
});

test("a signal waits for its own handler to return, and is pending only once", async () => {
  expect(await linesOf("handler-reentry.ts", { cpus: 2 })).toEqual(["2 runs, nested 1 deep"]);
});

test("waitpid knows groups, continued children and an ignored SIGCHLD", async () => {
  expect(await linesOf("wait.ts")).toEqual([
    "waitpid(0): exited",
    "waitpid(-pgid): No child processes",
    "WCONTINUED: continued",
    "SIGCHLD ignored: No child processes",
    "sigaction(34): ok",
  ]);
});
