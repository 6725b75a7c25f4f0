import { existsSync, readdirSync, rmSync, writeFileSync } from "node:fs";
import { XMLValidator } from "fast-xml-parser";
import { expect, test } from "vitest";
import { describeProgress } from "../../host/cli/sweep-command.ts";
import { rtemu } from "../support/cli.ts";
import { slowTest } from "../support/slow.ts";
import { eventually, gatedProgram, sweepFolder } from "./support.ts";

const SWEEP = "{ cpus: 2, policy: [rm, edf], utilisation: [1.2, 1.9], maxPeriod: 50, seeds: 10 }";

slowTest("the results are the same for any pool, and for shards merged in any order", async () => {
  const { run, read } = sweepFolder(SWEEP);
  await run("--workers", "1");
  await run("--workers", "3", "--out", "three.csv");
  for (const shard of ["1/3", "2/3", "3/3", "2/2", "1/50"]) await run("--shard", shard);
  const shards = ["3-of-3", "2-of-2", "1-of-50", "1-of-3", "2-of-3"].map((name) => `s.${name}.csv`);
  expect(await run("--out", "merged.csv", "--merge", ...shards)).toMatchObject({ status: 0 });
  expect(read().split("\n")).toHaveLength(42);
  expect([read("three.csv"), read("merged.csv")]).toEqual([read(), read()]);
  expect(read("merged.svg")).toBe(read("s.svg"));

  const lacking = await run("--out", "merged.csv", "--merge", "s.2-of-3.csv");
  expect(lacking).toMatchObject({ status: 2, stderr: expect.stringContaining("rows 1-13, 27-40") });
  expect(read("merged.csv")).toBe(read());
  const wrongShard = await run("--shard", "1/3", "--out", "s.2-of-3.csv");
  expect(wrongShard.stderr).toContain("s.2-of-3.csv:2: found row 14");
});

slowTest("a file that was cut at any kind of place is resumed to the same bytes", async () => {
  const { run, read, path } = sweepFolder(SWEEP);
  const whole = JSON.parse((await run("--json")).stdout);
  const csv = read();
  const firstRow = csv.indexOf("\n") + 1;
  for (const length of [0, 20, firstRow, firstRow + 30, csv.length - 1, csv.length]) {
    writeFileSync(path("s.csv"), csv.slice(0, length));
    expect(JSON.parse((await run("--json")).stdout)).toEqual(whole);
    expect(read()).toBe(csv);
  }
});

slowTest.each(["SIGINT", "SIGKILL"] as const)(
  "a second sweep is refused while the first lives, and resumes it after %s",
  async (signal) => {
    const folder = sweepFolder("{ workload: p.ts, parameters: { n: { from: 1, to: 6 } } }");
    writeFileSync(folder.path("p.ts"), gatedProgram(folder.path("gate")));
    writeFileSync(folder.path("gate"), "");
    const first = folder.start("--workers", "1");
    await eventually(() => folder.read("gate") !== "" && folder.rows().length > 0).toBe(true);
    const second = await folder.run();
    expect(second.status).toBe(2);
    expect(second.stderr).toContain(`another sweep is writing s.csv (process ${first.child.pid})`);

    first.child.kill(signal);
    expect(await first.ended).toBe(signal === "SIGINT" ? 130 : null);
    rmSync(folder.path("gate"));
    const resumed = await folder.run();
    expect(resumed).toMatchObject({
      status: 0,
      stderr: expect.stringMatching(/has [12] of 6 rows/),
    });
    expect(folder.rows().map(({ output }) => Number(output))).toEqual([1, 4, 9, 16, 25, 36]);
    expect(readdirSync(folder.cwd).sort()).toEqual(["p.ts", "s.csv", "s.svg", "s.yaml"]);
  },
);

test("nothing but this sweep's results is written to, short of --restart", async () => {
  const { run, read, path } = sweepFolder(SWEEP, { "mine.csv": "name,C,T\na,1,2" });
  await run();
  const csv = read();
  const refusal = async (text: string, ...args: string[]) => {
    writeFileSync(path("s.csv"), text);
    const { status, stderr } = await run(...args);
    expect([status, read()]).toEqual([2, text]);
    return stderr;
  };
  expect(await refusal(csv.replace("\n3,", "\n3"))).toContain("s.csv:4: this line is damaged");
  expect(await refusal(csv.replaceAll(",v1-", ",v2-"))).toContain("format 2; upgrade rtemu");
  expect(await refusal(read("mine.csv"), "--restart")).toContain("is not a sweep's results");
  expect(await refusal(csv.replaceAll(",", ";"))).toContain("another program has saved them");
  expect(await refusal("one line, no newline")).toContain("is not a sweep's results");
  writeFileSync(path("s.yaml"), SWEEP.replace("50", "60"));
  expect(await refusal(`${csv}41,torn`)).toMatch(/a different sweep.*--restart/);
  expect(await run("--restart")).toMatchObject({ status: 0 });
  expect(read().split("\n")).toHaveLength(42);
  expect(read()).not.toBe(csv);
});

test("a row run again, and its saved task set, give the row's figures", async () => {
  const { run, rows, read, cwd } = sweepFolder(SWEEP);
  await run();
  const row = rows().find(({ misses }) => Number(misses) > 0) as Record<string, string>;
  const again = await run("--row", row.row, "--json", "--trace", "t.txt", "--task-set", "set.json");
  const saved = await rtemu(["run", "set.json", "--json"], { cwd });
  for (const { tasks } of [again, saved].map(({ stdout }) => JSON.parse(stdout))) {
    for (const key of ["jobs", "misses", "preemptions", "migrations"]) {
      expect(tasks.reduce((sum, task) => sum + task[key], 0)).toBe(Number(row[key]));
    }
  }
  expect(read("t.txt")).toContain("sched_switch");
  expect((await run("--row", "41")).stderr).toContain("has rows 1 to 40");
});

test("a workload gets its arguments; its failures are rows; its text stays text", async () => {
  const program = `
    import { compute, getSeed, ms, print } from "rtemu";
    import { factor } from "./factor.ts";
    export default function* ([flag, word]) {
      if (word === "throw") throw new Error("no luck");
      yield* compute(ms(factor * (yield* getSeed())));
      yield* print("first\\n" + word + flag);
    }`;
  const { run, rows, read, path } = sweepFolder(
    `{ workload: go.sh, args: ["-s{seed}", "{word}"], seeds: [5], title: "<b>&",
       parameters: { word: ["=1+1", 007, 'a,"<b>', throw] } }`,
    { "go.sh": './p.ts "$1" "$2"', "p.ts": program, "factor.ts": "export const factor = 2;" },
  );
  const { status, stderr } = await run();
  expect([status, stderr]).toEqual([1, expect.stringMatching(/row 4: .*no luck.*\n.*--row 4/)]);
  expect(
    rows().map(({ word, output, ok, duration_ms }) => [word, output, ok, duration_ms]),
  ).toEqual([
    ["'=1+1", "'=1+1-s5", "1", "10"],
    ["007", "007-s5", "1", "10"],
    ['a,"<b>', 'a,"<b>-s5', "1", "10"],
    ["throw", "", "0", "0"],
  ]);
  expect(XMLValidator.validate(read("s.svg"))).toBe(true);
  expect(read("s.svg")).not.toContain("<b>");
  expect((await run()).status).toBe(1);
  writeFileSync(path("factor.ts"), "export const factor = 3;");
  expect((await run()).stderr).toContain("a different sweep");
});

test("a row that kills its worker spoils no other", async () => {
  const { run, rows } = sweepFolder("{ workload: p.js, parameters: { n: { from: 1, to: 8 } } }", {
    "p.js": `export default function* ([n]) { if (n === "6") process.reallyExit(1); }`,
  });
  expect((await run("--workers", "1")).status).toBe(1);
  expect(
    rows()
      .map(({ ok }) => ok)
      .join(""),
  ).toBe("11111011");
});

/** Row 3 meets `trouble` while the file "trouble" exists. */
function troubledSweep(trouble: string) {
  const folder = sweepFolder(
    "{ workload: p.js, parameters: { n: { from: 1, to: 5 } }, sysctl: { guest.hang_timeout_ms: 200 } }",
  );
  const file = folder.path("trouble");
  writeFileSync(
    folder.path("p.js"),
    `import { existsSync, rmSync } from "node:fs";
     export default function* ([n]) {
       const file = ${JSON.stringify(file)};
       if (n === "3" && existsSync(file)) { ${trouble} }
       console.log(n);
     }`,
  );
  writeFileSync(file, "");
  return { ...folder, file, oks: () => folder.rows().map(({ ok }) => ok) };
}

test("a worker that dies once leaves no trace in the results, and is mentioned", async () => {
  const { run, oks } = troubledSweep("rmSync(file); process.reallyExit(1);");
  const { status, stderr } = await run("--workers", "1");
  expect([status, oks()]).toEqual([0, ["1", "1", "1", "1", "1"]]);
  expect(stderr).toMatch(/the worker of rows? .* died.*; trying again/);
});

slowTest.each([
  ["a slow loop", "for (;;) Math.random();", ""],
  ["a blocked worker", "Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0);", ""],
  ["a worker that keeps dying", "process.reallyExit(1);", "0"],
])(
  "after %s, resuming runs that row again, and gives a clean run's bytes",
  async (_, trouble, ok) => {
    const { run, read, path, file, oks } = troubledSweep(trouble);
    const first = await run("--json");
    expect([first.status, oks()]).toEqual([1, ["1", "1", ok, "1", "1"]]);
    expect(first.stderr).toContain("to blame for 1 row, which the same command will run again");
    expect(JSON.parse(first.stdout).unsettledRows).toBe(1);
    rmSync(file);
    writeFileSync(path("s.csv"), read().slice(0, -5));
    const resumed = await run("--json");
    expect(resumed.stderr).toContain("running 1 row again");
    const csv = read();
    const clean = await run("--json", "--restart");
    expect([resumed.status, resumed.stdout, csv]).toEqual([0, clean.stdout, read()]);
  },
);

test("a sweep that cannot start leaves no file", async () => {
  const { run, path } = sweepFolder("{ utilisation: 0.5, sysctl: { kernel.nothing: 1 } }");
  expect(await run()).toMatchObject({ status: 2, stderr: expect.stringContaining("no sysctl") });
  expect(existsSync(path("s.csv"))).toBe(false);
});

test("progress gives the time left", () => {
  expect(describeProgress(0, 5000, 0)).toBe("0 of 5,000 rows (0%)");
  expect(describeProgress(1000, 5000, 100)).toBe("1,000 of 5,000 rows (20%), about 40 s left");
  expect(describeProgress(1000, 5000, 0.5)).toContain("about 2 h 13 min left");
});

test("the kernel is an axis", async () => {
  const set =
    "{ cpus: 1, duration: 1s, tasks: [{ C: 990, T: 1000 }, { C: 1, T: 1000, policy: other }] }";
  const { run, rows } = sweepFolder("{ workload: set.yaml, linux: [6.1, 6.12] }", {
    "set.yaml": set,
  });
  await run();
  // The fair server lets the fair task in before the real-time one is done.
  expect(rows().map(({ linux, preemptions }) => [linux, preemptions])).toEqual([
    ["6.1", "0"],
    ["6.12", "1"],
  ]);
});
