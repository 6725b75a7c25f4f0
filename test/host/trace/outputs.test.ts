import { readdirSync } from "node:fs";
import { parse } from "csv-parse/sync";
import { expect, test } from "vitest";
import { rtemu, scratch } from "../../support/cli.ts";
import { BUSY, eventLines, HANDOUT, inversion, MARKUP, traced } from "./support.ts";

interface PerfettoEvent {
  ph: string;
  name: string;
  pid: number;
  tid: number;
  dur: number;
  args: Record<string, unknown>;
}

function perfettoEvents(text: string): PerfettoEvent[] {
  return JSON.parse(text).traceEvents;
}

test("--jobs has a row for each finished job", async () => {
  const lines = (await traced(HANDOUT, [], { jobs: "jobs.csv" })).read("jobs.csv").split("\n");
  expect(lines.slice(0, 5)).toEqual([
    "task,job,release_ms,start_ms,finish_ms,deadline_ms,cpu",
    "fast,0,0,0,40,250,0",
    "middle,0,0,40,100,500,0",
    "fast,1,250,250,290,500,0",
    "slow,0,0,100,340,1000,0",
  ]);
  expect(lines).toHaveLength(1 + 21 + 1);
});

test("a name stays text in every format", async () => {
  const names = [MARKUP, '=1+1,"x"'];
  const taskSet = { ...HANDOUT, tasks: names.map((name) => ({ name, C: 400, T: 1000 })) };
  const { read } = await traced(taskSet, ["x.txt", "x.json", "x.svg", "x.html"], { jobs: "x.csv" });
  expect(
    parse(read("x.csv"))
      .slice(1, 3)
      .map(([task]) => task),
  ).toEqual([MARKUP, `'${names[1]}`]);
  expect(read("x.txt")).toContain(`next_comm=${MARKUP} next_pid=100`);
  expect(perfettoEvents(read("x.json")).map(({ args }) => args?.name)).toContain(MARKUP);
  expect(read("x.svg")).toContain("&#60;/script&#62;&#60;img src=x");
  for (const file of ["x.svg", "x.html"]) expect(read(file)).not.toContain("<img");
});

test("filters choose by event, pid and CPU", async () => {
  const linesWith = async (traceFilter: object) =>
    eventLines((await traced(BUSY, ["x.txt"], { duration: "200ms", traceFilter })).read("x.txt"));
  const all = await linesWith({});
  const expectOnly = async (traceFilter: object, pattern: RegExp) => {
    const expected = all.filter((line) => pattern.test(line));
    expect(expected.length).toBeGreaterThan(20);
    expect(await linesWith(traceFilter)).toEqual(expected);
  };
  await expectOnly({ events: ["sched:sched_wakeup", "job"] }, / (sched_wakeup|job_\w+): /);
  await expectOnly({ events: ["hrtimer_*"] }, / hrtimer_\w+: /);
  await expectOnly({ cpus: [1, 3] }, /\[00[13]\]/);
  await expectOnly({ pids: [103] }, /-103 |pid=103\b/);
});

test("Perfetto gets a track for each CPU and task, which add up to the CPU time", async () => {
  const { read, result } = await traced(BUSY, ["x.json"], { duration: "500ms" });
  const events = perfettoEvents(read("x.json"));
  const tracks = events.filter(({ name }) => name === "thread_name");
  const sumMs = (keep: (event: PerfettoEvent) => boolean) =>
    events
      .filter((event) => event.ph === "X" && keep(event))
      .reduce((sum, { dur }) => sum + dur, 0) / 1000;
  expect(tracks.map(({ args }) => args.name).sort()).toEqual(
    ["CPU 0", "CPU 1", "CPU 2", "CPU 3", ...BUSY.tasks.map(({ name }) => name)].sort(),
  );
  for (const { pid, name, cpuMs, misses } of result.tasks) {
    expect(sumMs((event) => event.name === `${name}[${pid}]`)).toBeCloseTo(cpuMs, 6);
    expect(sumMs((event) => event.name === "running" && event.tid === pid)).toBeCloseTo(cpuMs, 6);
    expect(
      events.filter((event) => event.name === "deadline miss" && event.tid === pid),
    ).toHaveLength(misses);
  }
});

test("a picture of one task has its whole history", async () => {
  const { read } = await traced(HANDOUT, ["x.json"], {
    traceFilter: { pids: [102] },
    duration: "1s",
  });
  const slices = perfettoEvents(read("x.json")).filter(({ ph, pid }) => ph === "X" && pid === 2);
  expect(slices.map(({ name, dur }) => `${name} ${dur / 1000}`)).toEqual([
    "ready 100",
    "running 150",
    "ready 40",
    "running 50",
    "blocked 660",
  ]);
});

test("lock waits and inherited priorities are traced", async () => {
  const { read } = await traced(inversion("inherit"), ["x.txt", "x.json"]);
  expect(read("x.txt")).toContain(
    "0.015000: lock_wait: comm=high pid=102 lock=bus id=1 holder=101",
  );
  expect(read("x.txt")).toContain(
    "0.015000: sched_pi_setprio: comm=low pid=101 oldprio=89 newprio=69",
  );
  const wait = perfettoEvents(read("x.json")).find(({ name }) => name === "waiting for a lock");
  expect(wait?.args).toMatchObject({ waits_for: "bus", holder: "low[101]" });
});

test.for([
  [["--trace", "x.png"], /x\.png: end its name with one of \.txt, \.dat/],
  [["--trace", "x.txt", "--trace", "none/x.dat"], /cannot write .*none\/x\.dat/],
  [["--trace", "x.txt", "--jobs", "x.txt"], /given twice/],
  [["--trace", "x.html", "--trace-events", "shed"], /no event is called "shed"/],
  [["--trace", "x.dat", "--trace-cpus", "3"], /cannot trace CPU 3/],
  [["--trace-pids", "100"], /needs a trace/],
] as const)("%j is refused before the run, and leaves no file", async ([flags, message]) => {
  const cwd = scratch({ "set.json": JSON.stringify(HANDOUT) });
  const outcome = await rtemu(["run", "set.json", ...flags], { cwd });
  expect(outcome).toEqual({ status: 2, stdout: "", stderr: expect.stringMatching(message) });
  expect(readdirSync(cwd)).toEqual(["set.json"]);
});
