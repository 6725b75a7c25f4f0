import { readdirSync } from "node:fs";
import { expect, test } from "vitest";
import { MS, schedulesIn, traced } from "../../host/trace/support.ts";

function shell(script: string, duration?: string) {
  return traced({ script }, [], { duration });
}

test("the handout's session records one task, prints it and draws it", async () => {
  const { result, path, cwd } = await shell(`./periodic 100 200 1 &
    sleep 0.25
    sudo trace-cmd record -e sched_switch -P $! sleep 5
    trace-cmd report
    kernelshark`);
  const switches = result.console.filter((line) => line.includes("sched_switch"));
  expect(result.failures).toEqual([]);
  expect(result.console).toContain("cpus=4");
  expect(switches).toHaveLength(50);
  expect(switches[0]).toBe(
    "        periodic-101   [001]     0.300000: sched_switch:         periodic:101 [120] S ==> swapper/1:0 [120]",
  );
  expect(result.console.at(-1)).toBe(`Open this page in a browser: ${path("trace.html")}`);
  expect(readdirSync(cwd).sort()).toEqual(["trace.dat", "trace.html"]);
  const [{ startNs, endNs, runs }] = schedulesIn(path("trace.dat"));
  expect([startNs, endNs, runs[1][0].startNs]).toEqual([250 * MS, 5250 * MS, 250 * MS]);
});

test("recordings made one after the other are stacked from time 0", async () => {
  const { path, result } = await shell(`periodic 10 100 1 &
    sleep 0.05
    for name in a b; do trace-cmd record -q -e sched -e job -o $name.dat sleep 1; done
    trace-cmd report -t -N --cpu 1 -i b.dat`);
  const [first, second] = schedulesIn(path("a.dat"), path("b.dat"));
  const jobsOf = ({ tasks }: typeof first) =>
    tasks
      .flatMap(({ jobs }) => jobs)
      .map(({ releaseNs, endNs, deadlineNs }) => [releaseNs, endNs, deadlineNs]);
  expect(jobsOf(first)[0]).toEqual([50 * MS, 60 * MS, 150 * MS]);
  expect(jobsOf(second)).toEqual(jobsOf(first));
  expect(result.console.join("\n")).toMatch(
    /\[001\] +1\.100000000: sched_wakeup: +comm=periodic pid=101/,
  );
  expect(result.console.join("\n")).not.toMatch(/\[00[023]\]|hrtimer/);
});

test.for([
  ["an interrupt", "sleep 0.3; kill -INT $!; sleep 1"],
  ["a kill", "sleep 0.3; kill -KILL $!; sleep 1"],
  ["the end of the run", "sleep 0.3"],
])("a recording that %s ends is whole", async ([, ending]) => {
  const { path } = await shell(`periodic 10 100 1 & trace-cmd record -e all & ${ending}`);
  const [{ endNs, runs }] = schedulesIn(path("trace.dat"));
  expect([endNs, runs[1].length]).toEqual([300 * MS, 3]);
});

test.for([
  ["trace-cmd", /give one of the commands/],
  ["trace-cmd record sleep 1", /no event was given/],
  ["trace-cmd record -e shed sleep 1", /no event is called "shed"/],
  ["trace-cmd record -e sched -P x sleep 1", /invalid PID argument/],
  ["trace-cmd record -e sched -o none/x.dat sleep 1", /cannot write/],
  ["trace-cmd record -e sched nothing", /failed to execute nothing/],
  ["trace-cmd report", /cannot read .*trace\.dat/],
  ["kernelshark", /cannot read .*trace\.dat/],
] as const)("%s fails with the reason, and writes nothing", async ([command, message]) => {
  const { result, cwd } = await shell(`${command} || echo failed`);
  expect([result.console[0], result.console.at(-1)]).toEqual([
    expect.stringMatching(message),
    "failed",
  ]);
  expect(readdirSync(cwd)).toEqual([]);
});

test("a pid copied from the handout gets a warning, and a task's own gets none", async () => {
  const { result } = await shell("hog & trace-cmd record -q -e sched -P 1207,$!,0 sleep 1");
  expect(result.console).toEqual(["trace-cmd: warning: no task has PID 1207 now; ps lists them"]);
});
