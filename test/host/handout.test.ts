import { expect, test } from "vitest";
import { run } from "../../host/index.ts";
import { rtemu, rtemuProcess } from "../support/cli.ts";
import { slowTest } from "../support/slow.ts";

async function periodicTasks(file: string, engine: "threads" | "inline") {
  const { tasks, failures, durationMs } = await run(`examples/${file}`, { engine, check: true });
  expect([failures, durationMs]).toEqual([[], 3000]);
  return tasks.filter(({ name }) => name === "periodic");
}

test.each(["threads", "inline"] as const)(
  "under SCHED_FIFO on %s, responses are the textbook's",
  async (engine) => {
    const tasks = await periodicTasks("handout-fifo.sh", engine);
    expect(tasks.map(({ jobs, misses, responseMs }) => [jobs, misses, responseMs?.max])).toEqual([
      [12, 0, 40],
      [6, 0, 100],
      [3, 0, 340],
    ]);
  },
);

test("under the default policy, mean responses are within 10% of Linux's", async () => {
  const tasks = await periodicTasks("handout-default.sh", "threads");
  const errors = [83, 131, 340].map((linuxMs, index) =>
    Math.abs((tasks[index].responseMs?.mean ?? 0) / linuxMs - 1),
  );
  expect(Math.max(...errors)).toBeLessThan(0.1);
});

test("the demo prints both experiments, each with its table and timeline", async () => {
  const { status, stdout, stderr } = await rtemu(["demo"]);
  expect([status, stderr]).toEqual([0, ""]);
  expect(stdout).toMatch(
    /Experiment 1.*periodic +other.*█.*Experiment 2.*fifo 78 .* 340\.000 .*█/s,
  );
});

test.each([
  ["periodic 100 300 0 &", /^PID: 101, C: 100, T: 300, CPUID: 0$/m],
  ["./periodic 300 100 1", /^Invalid arguments: C 300, D 100, CPUID 1$/m],
  ["./periodic 1 10001 1", /^Invalid arguments/m],
  ["./periodic 0 10 1", /^Invalid arguments/m],
  ["./periodic 1 10 -1", /^Invalid arguments/m],
  ["./periodic 1 10 4", /cannot run on CPU 4: Invalid argument/],
  ["./periodic", /^Usage: periodic C T CPUID/],
])("%s", async (script, message) => {
  expect((await run({ script }, { engine: "inline" })).console.join("\n")).toMatch(message);
});

slowTest(
  "on 64 worker threads, some of which wait long for their first task, nothing changes",
  async () => {
    const { stdout } = await rtemuProcess([
      "run",
      "examples/handout-fifo.sh",
      "--cpus",
      "64",
      "--json",
    ]);
    const { tasks, failures } = JSON.parse(stdout);
    expect(failures).toEqual([]);
    expect(tasks.flatMap(({ responseMs }) => responseMs?.max ?? [])).toEqual([40, 100, 340]);
  },
);
