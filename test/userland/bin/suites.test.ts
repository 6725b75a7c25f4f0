import { describe, expect, test } from "vitest";
import { run } from "../../../host/index.ts";
import { fixture } from "../../support/cli.ts";

async function sh(command: string, options = {}) {
  const script = `${command}\necho $?`;
  const { console, failures, durationMs, tasks } = await run(
    { script },
    { engine: "inline", check: true, ...options },
  );
  expect(failures).toEqual([]);
  return { status: Number(console.at(-1)), lines: console.slice(0, -1), durationMs, tasks };
}

/** The numbers of cyclictest's summary lines, by their labels. */
function summaries(lines: string[]) {
  const parse = (line) =>
    [...line.matchAll(/(\w+): *(\d+)/g)].map(([, key, value]) => [key, +value]);
  return lines
    .filter((line) => line.startsWith("T:"))
    .map((line) => Object.fromEntries(parse(line)));
}

describe.each(["cyclictest", "rt-migrate-test", "sched_football", "pi_stress"])("%s", (name) => {
  test.each([
    { cpus: 1, engine: "inline" },
    { cpus: 3, engine: "threads" },
  ])("passes with its defaults on $cpus CPUs, on $engine", async (options) => {
    const { status, durationMs } = await sh(name, options);
    expect(status).toBe(0);
    expect(durationMs).toBeGreaterThanOrEqual(100);
    expect(durationMs).toBeLessThan(10_000);
  });

  test("refuses an unknown option", async () => {
    expect(await sh(`${name} --nonsense`)).toMatchObject({
      status: 1,
      lines: [
        `${name}: unrecognized option '--nonsense'`,
        `Try '${name} --help' for more information.`,
      ],
    });
  });
});

describe("cyclictest", () => {
  test("has no latency on a machine without overheads", async () => {
    const { lines } = await sh("cyclictest -q -m -t 2 -p 80 -i 200 -d 100 -l 10");
    expect(lines.map((line) => line.replace(/\( +\d+\)/, "(tid)"))).toEqual([
      "T: 0 (tid) P:80 I:200 C:     10 Min:      0 Act:    0 Avg:    0 Max:       0",
      "T: 1 (tid) P:80 I:300 C:     10 Min:      0 Act:    0 Avg:    0 Max:       0",
    ]);
  });

  test.each([
    ["-S", [[0], [1], [2], [3]]],
    ["-t -a", [[0], [1], [2], [3]]],
    ["-qt -a 1,3", [[1], [3]]],
    ["--threads=3 -a2-3", [[2], [3], [2]]],
    ["-a 1,2 -S", [[1], [2]]],
    ["-t 2 -S", [[0], [1], [2], [3]]],
    ["-t -a '!1-2'", [[0], [3]]],
  ])("%s pins its threads", async (flags, ranOn) => {
    const { tasks } = await sh(`cyclictest ${flags} -l 2`);
    expect(
      tasks.filter(({ name }) => name.startsWith("cyclictest-")).map((task) => task.ranOn),
    ).toEqual(ranOn);
  });

  /** Without the summaries' tids and latencies. */
  async function outputOf(name: string) {
    const { lines } = await sh(fixture(`linux/cases/${name}`));
    return lines.map((line) => line.replace(/ \( +\d+\)| Min:.*/g, "").replace(/ +/g, " "));
  }
  const mismatch = "policy and priority don't match: setting policy to SCHED_FIFO";
  const defaulting = "defaulting realtime priority to 3";
  const rule = "#---------------------------";

  test("cyclictest-options.sh", async () => {
    expect(await outputOf("cyclictest-options.sh")).toEqual([
      ...["a: -p with --policy=other", mismatch, "T: 0 P:70 I:1000 C: 5"],
      ...["b: --policy=fifo, no -p", defaulting, "T: 0 P: 3 I:1000 C: 5", "T: 1 P: 3 I:1500 C: 5"],
      ...["c: --priospread, no -p", defaulting, mismatch],
      ...["T: 0 P: 3 I:1000 C: 5", "T: 1 P: 2 I:1500 C: 5"],
      "d: --smp before -t and -a",
      ...["WARN: -t ignored due to smp mode", "WARN: -a ignored due to smp mode"],
      ...[0, 1, 2, 3].map((index) => `T: ${index} P:70 I:${1000 + 500 * index} C: 5`),
      ...["e: SIGUSR1", rule, "# cyclictest current status:", "T: 0 P:70 I:1000 C: 1000", rule],
      ...["T: 0 P:70 I:1000 C: 2000", "status 0"],
    ]);
  });

  test("cyclictest.sh", async () => {
    const lines = await outputOf("cyclictest.sh");
    expect(lines.slice(0, 2)).toEqual([mismatch, "T: 0 P:80 I:1000 C: 5"]);
    expect(lines.slice(-2)).toEqual(["T: 0 P:80 I:1000 C: 5", "-b 0: 0"]);
    const late = await sh(`${load} sleep 0.005; cyclictest -p 80 -a 1 -l 20 -b 0`);
    expect([late.status, summaries(late.lines)[0].Max]).toEqual([0, 3000]);
  });

  test.each([
    ["-t 3 -l 1000", [1000, 674, 505]],
    ["-t 2 -D 1", [1000, 667]],
    ["-t 2 -d 5000000 -l 10", [10, 0]],
  ])("%s ends all threads soon after the first", async (flags, counts) => {
    const { lines, durationMs } = await sh(`cyclictest -p 80 ${flags}`);
    expect(summaries(lines).map(({ C }) => C)).toEqual(counts);
    expect(durationMs).toBeLessThan(1100);
  });

  test.each([
    ["", [0, 0]],
    ["-A", [3000, 3000]],
    ["-A 1000", [3000, 2000]],
    ["--secaligned", [0, 0]],
    ["--secaligned=5000", [1000, 1000]],
  ])("%j sets the threads' phase against a load", async (flags, worst) => {
    // Busy from 2 to 6 ms in every 10. The test starts at 13 ms.
    const busy = "sleep 0.002; chrt -f 90 periodic 4 10 1 >/dev/null & sleep 0.011;";
    const test = "cyclictest -p 80 -t 2 -a 1 --mainaffinity 0 -i 10000 -d 0 -l 3";
    const { lines } = await sh(`${busy} ${test} ${flags}; kill $!`);
    expect(summaries(lines).map(({ Max }) => Max)).toEqual(worst);
  });

  test("waits for a thread that is starved at the end, and counts its latency", async () => {
    const hog = "(sleep 0.001; chrt -f 90 periodic 300 1000 1 >/dev/null) &";
    const { lines } = await sh(`${hog} cyclictest -p 80 -t -a 0-1 -l 5`);
    expect(summaries(lines)).toMatchObject([{ C: 5 }, { C: 1, Max: 299_500 }]);
  });

  test("shows the overheads exactly", async () => {
    const sysctls = { "overhead.interrupt_ns": 1500, "overhead.context_switch_ns": 2250 };
    const { lines } = await sh("cyclictest -N -p 80 -a 1 -l 20", { sysctls });
    expect(summaries(lines)).toMatchObject([{ C: 20, Min: 3750, Avg: 3750, Max: 3750 }]);
  });

  const load = "chrt -f 90 periodic 3 10 1 > /dev/null &\n";

  test("shows a higher load exactly, and skips the cycles that it slept through", async () => {
    const { lines } = await sh(`${load} sleep 0.005; cyclictest -p 80 -a 1 -D 100ms`);
    expect(summaries(lines)).toMatchObject([{ C: 70, Min: 0, Max: 3000 }]);
    const above = await sh(`${load} sleep 0.005; cyclictest -p 95 -a 1 -D 100ms`);
    expect(summaries(above.lines)).toMatchObject([{ C: 100, Max: 0 }]);
  });

  test("fails at a latency over the threshold", async () => {
    const { status, lines } = await sh(`${load} sleep 0.005; cyclictest -p 80 -a 1 -b 2999`);
    expect([status, lines.at(-1)]).toEqual([1, "# Break value: 3000"]);
  });

  test("prints a histogram, with its overflows", async () => {
    const { lines } = await sh(`${load} sleep 0.005; cyclictest -q -p 80 -t -a 0-1 -l 6 -H 2`);
    expect(lines).toEqual([
      "# Histogram",
      "000000 000006\t000005\t000011",
      "000001 000000\t000000\t000000",
      "# Total: 000000006 000000005 000000011",
      "# Min Latencies: 00000 00000",
      "# Avg Latencies: 00000 00500",
      "# Max Latencies: 00000 03000 03000",
      "# Histogram Overflows: 00000 00001 00001",
      "# Histogram Overflow at cycle number:",
      "# Thread 0:",
      "# Thread 1: 00004",
      "",
    ]);
  });

  test("reports when it is told to stop, once the cycle under way is over", async () => {
    const { status, lines } = await sh("cyclictest -l 0 & sleep 0.0505; kill $!; wait $!");
    expect([status, summaries(lines)[0].C]).toEqual([0, 51]);
  });

  test.each([
    ["-i 0", "--interval must be from 1"],
    ["-p 100", "--priority must be from 0 to 99"],
    ["-a 9", "no CPU of '9' is online"],
    ["-A --secaligned", "not both"],
    ["-p 1 -t 3 --priospread", "failed to set priority to -1"],
    ["--policy=fast", "invalid policy 'fast'"],
  ])("refuses %s", async (flags, message) => {
    const { status, lines } = await sh(`cyclictest ${flags}`);
    expect(status).toBe(1);
    expect(lines[0]).toContain(message);
  });
});

describe("rt-migrate-test", () => {
  test("only the lowest task waits", async () => {
    const { lines } = await sh("rt-migrate-test -l 8");
    const longest = lines.filter((line) => line.includes("Max:")).map((line) => line.trim());
    expect(longest).toEqual(["Max: 20000 us", ...Array(4).fill("Max: 0 us")]);
  });

  test("gives the middle tasks one priority, and stops after a duration", async () => {
    const { status, lines, durationMs } = await sh("rt-migrate-test -e -D 1 7");
    const priorities = lines.flatMap((line) => /prio (\d+)/.exec(line)?.[1] ?? []);
    expect([status, priorities.join(""), durationMs < 1200]).toEqual([0, "2333338", true]);
  });

  test("reports on SIGINT, and exits with 1", async () => {
    const { status, lines } = await sh("rt-migrate-test -q & sleep 0.3; kill -INT $!; wait $!");
    expect([status, lines]).toEqual([1, [" Passed!"]]);
  });

  test("fails if tasks cannot be moved", async () => {
    expect(await sh("rt-migrate-test -q --no-migrate", { cpus: 2 })).toMatchObject({
      status: 1,
      lines: [" Failed! In round 0, task 1 started 20000 us after the lower task 0."],
    });
  });
});

describe("sched_football", () => {
  test("takes 0 players for one on each CPU", async () => {
    const { status, lines } = await sh("sched_football -n 0 -l 1", { cpus: 1 });
    expect([status, lines[0]]).toEqual([0, "Running with: players_per_team=1 game_length=1"]);
  });

  test("fails if a CPU has no defender", async () => {
    const { status, lines } = await sh("sched_football -n 3 -l 1");
    expect([status, lines.at(-1)]).toEqual([1, "Result: FAIL"]);
  });

  test("plays on the CPUs that it is given", async () => {
    const { status, tasks } = await sh("taskset -c 1-3 sched_football -n 3 -l 1");
    expect(status).toBe(0);
    expect(tasks.find(({ name }) => name === "defence-0").migrations).toBeGreaterThan(0);
  });
});

describe("pi_stress", () => {
  test.each(["", "-u", "-r"])("counts its inversions, with %j", async (flag) => {
    expect((await sh(`pi_stress -q -g 3 -i 20 ${flag}`)).lines).toEqual([
      "Total inversion performed: 60",
      "Test Duration: 0 days, 0 hours, 0 minutes, 0 seconds",
    ]);
  });

  test("leaves the first CPU to its main thread, and reports on SIGINT", async () => {
    const { lines, tasks } = await sh("pi_stress -q -i -1 & sleep 0.00995; kill -INT $!; wait $!");
    const lows = tasks.filter(({ name }) => name.startsWith("low-"));
    expect(lows.map(({ ranOn }) => ranOn)).toEqual([[1], [2], [3]]);
    expect(lines[0]).toBe("Total inversion performed: 300");
  });

  test("runs for a duration", async () => {
    const { status, durationMs } = await sh("pi_stress -g 1 -D 300ms");
    expect([status, Math.floor(durationMs)]).toEqual([0, 300]);
  });

  test("fails without inheritance", async () => {
    const { status, lines } = await sh("pi_stress -q -g 1 --no-inherit");
    expect(status).toBe(1);
    expect(lines).toEqual([
      expect.stringContaining("group 0 is stuck"),
      "Total inversion performed: 0",
      "Test Duration: 0 days, 0 hours, 0 minutes, 1 seconds",
    ]);
  });
});
