import { expect, test } from "vitest";
import { type RunOptions, run, type WorkloadSource } from "../../host/index.ts";
import { formatResult } from "../../host/run/report.ts";

async function noteOn(source: WorkloadSource, options: RunOptions = {}) {
  const result = await run(source, { engine: "inline", duration: "2s", ...options });
  return /^\S+ was starved.*/ms.exec(formatResult(result))?.[0] ?? "";
}

const pair = (hog: string, victim: string) => ({
  script: `taskset -c 2 ${victim} sh -c 'sleep 0.1; exec hog' &\n${hog} taskset -c 2 hog &\nsleep 5`,
});

test.each([
  ["chrt -f 10", "", "SCHED_FIFO 10", /priority above.*950000.*different CPUs/s],
  ["chrt -f 10", "chrt -f 5", "SCHED_FIFO 10", /priority above[^%]*$/],
  ["chrt -f 10", "chrt -f 10", "SCHED_FIFO 10", /both under SCHED_RR/],
  ["chrt -d -T 10000000 -P 10000000 0", "chrt -f 5", "SCHED_DEADLINE", /less runtime/],
])("behind %s, a task under %j gets a cure that fits", async (hog, victim, policy, cure) => {
  const note = await noteOn(pair(`sleep 0.01; ${hog}`, victim));
  expect(note).toContain(`ready for 1.9 s without running, while hog[104] (${policy}) held CPU 2.`);
  expect(note).toMatch(cure);
});

test.each(["inline", "threads", "cores"] as const)(
  "the hog is the busy task, not a brief one that runs at the end, on %s",
  async (engine) => {
    const tasks = [
      { name: "brief", C: 1, T: 100, priority: 30, cpus: 1 },
      { name: "busy", C: 100, T: 100, priority: 20, cpus: 1 },
      { name: "low", C: 1, T: 100, priority: 10, cpus: 1 },
    ];
    expect(await noteOn({ tasks }, { engine, duration: 300.5 })).toMatch(
      /^low\[102\] .* while busy\[101\] \(SCHED_FIFO 20\) held CPU 1\./,
    );
  },
);

test.each([
  ["the hog is killed", "kill $hog"],
  ["the task is killed", "kill $victim"],
  ["the task is moved to an idle CPU", "taskset -p -c 3 $victim"],
])("the CPU and the hog are those of the wait, if %s", async (_, ending) => {
  const script = `chrt -f 10 taskset -c 2 hog & hog=$!
    taskset -c 2 hog & victim=$!
    sleep 1.5; ${ending}; sleep 5`;
  const { tasks } = await run({ script }, { engine: "inline", duration: "2s" });
  expect(tasks.filter((task) => task.starved || task.starvedBy)).toMatchObject([
    { pid: 102, longestWaitMs: 1500, starvedBy: { cpu: 2, pid: 101 } },
  ]);
});

test("with one CPU, no other is offered", async () => {
  const note = await noteOn({ script: "chrt -f 10 hog & hog" }, { cpus: 1 });
  expect(note).toMatch(/held CPU 0/);
  expect(note).not.toMatch(/different CPUs/);
});
