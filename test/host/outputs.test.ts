// No command loses a file: not to a clash of names, a closed pipe or a hang-up.
import { execFileSync, spawn } from "node:child_process";
import { once } from "node:events";
import {
  chmodSync,
  existsSync,
  linkSync,
  lstatSync,
  readdirSync,
  readFileSync,
  statSync,
  symlinkSync,
} from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { InputError, run } from "../../host/index.ts";
import { cli, outsideProgram, rtemu, scratch } from "../support/cli.ts";
import { slowTest } from "../support/slow.ts";
import { eventually, start } from "../sweep/support.ts";

const FILES = {
  "a.json": JSON.stringify({ cpus: 1, duration: "20ms", tasks: [{ name: "t", C: 1, T: 10 }] }),
  "data.json": "[1]",
  "p.ts": 'import data from "./data.json"; export default function* () { return data[0] - 1; }',
  "m.ts": 'import "./data.json"; export default { name: "m" };',
  "runs.sh": "echo started; ./p.ts",
  "reads.sh": "echo started; cat notes.txt",
  "notes.txt": "precious\n",
  "app.json": JSON.stringify({ tasks: { t: { loop: 1, run: 100 } } }),
  "s.json": JSON.stringify({ cpus: 1, utilisation: 0.5, maxPeriod: 20, seeds: 1 }),
  "w.yaml": "workload: runs.sh",
  "head.sh": "seq 1 200000\nexit 3\n",
};

const LINKS = {
  "soft.json": "a.json",
  here: ".",
  "notes.html": "notes.txt",
  "data.svg": "data.json",
  "sweep.csv": "s.json",
  "dangling.txt": "new.txt",
  "dangling.svg": "new.csv",
  "rt-app-t-0.log": "app.json",
};

function folder() {
  const cwd = scratch(FILES);
  const path = (name: string) => join(cwd, name);
  for (const [name, target] of Object.entries(LINKS)) symlinkSync(target, path(name));
  linkSync(path("a.json"), path("hard.json"));
  const read = (name: string) => readFileSync(path(name), "utf8");
  const names = readdirSync(cwd);
  return {
    cwd,
    path,
    read,
    rtemu: (line: string) => rtemu(line.split(" "), { cwd }),
    /** A line for bash, in which `rtemu` is the command. */
    bash: (line: string) =>
      execFileSync("bash", ["-c", `rtemu() { "$0" "${cli}" "$@"; }; ${line}`, process.execPath], {
        cwd,
        encoding: "utf8",
      }),
    expectUntouched() {
      expect(readdirSync(cwd)).toEqual(names);
      expect(Object.keys(FILES).map(read)).toEqual(Object.values(FILES));
    },
  };
}

test.for([
  "run a.json --trace a.json",
  "run a.json --trace here/./a.json",
  "run a.json --trace soft.json",
  "run soft.json --jobs a.json",
  "run a.json --trace hard.json",
  "run p.ts --trace data.json",
  "run a.json --module m.ts --trace data.json",
  "run runs.sh --trace data.json",
  "run reads.sh --trace notes.txt",
  "run app.json --log-dir here",
  "shell runs.sh --jobs runs.sh",
  "shell -c ./p.ts --jobs p.ts",
  "view notes.txt",
  "analyze a.json --partition first --write hard.json",
  "sweep s.json --row 1 --task-set s.json",
  "sweep s.json --row 1 --trace s.json",
  "sweep s.json --out sweep.csv --restart",
  "sweep s.json --merge a.json sweep.csv --out sweep.csv",
  "sweep w.yaml --plot data.svg",
])("%s is refused, as it would write over an input", async (line) => {
  const { rtemu, expectUntouched } = folder();
  const stderr = expect.stringMatching(/^rtemu: \S+ is an input too.*\n$/);
  expect(await rtemu(line)).toEqual({ status: 2, stdout: "", stderr });
  expectUntouched();
});

test.for([
  "run a.json --trace new.txt --trace here/new.txt",
  "run a.json --trace new.txt --jobs dangling.txt",
  "run p.ts --trace a.json --trace hard.json",
  "sweep s.json --out new.csv --plot dangling.svg",
  "sweep s.json --row 1 --task-set new.json --trace new.json",
])("%s is refused, as two outputs are one file", async (line) => {
  const { rtemu, expectUntouched } = folder();
  const stderr = expect.stringContaining("is given twice");
  expect(await rtemu(line)).toEqual({ status: 2, stdout: "", stderr });
  expectUntouched();
});

test("an input that shows only during the run is kept too", async () => {
  const { cwd, expectUntouched } = folder();
  const running = run({ script: "name=notes; cat $name.txt" }, { cwd, traces: ["notes.html"] });
  await expect(running).rejects.toBeInstanceOf(InputError);
  await expect(running).rejects.toThrow(/notes\.html is an input too.*same file as .*notes\.txt/);
  expectUntouched();
});

test("the guest's trace-cmd writes over no input and no output, but over its own file", async () => {
  const { cwd, read } = folder();
  const record = (file: string) => `trace-cmd record -q -e sched -o ${file} true; echo "is $?"`;
  const script = [
    ...["data.json", "t.txt", "notes.dat"].map(record),
    "trace-cmd report -i notes.dat > /dev/null; cat notes.dat notes.txt > /dev/null",
    record("notes.dat"),
    'kernelshark notes.dat; echo "is $?"; ./p.ts',
  ].join("\n");
  const { console } = await run({ script }, { cwd, traces: ["t.txt"], engine: "inline" });
  const statuses = console.filter((line) => line.startsWith("is "));
  expect(statuses).toEqual(["is 1", "is 1", "is 0", "is 0", "is 1"]);
  expect([read("data.json"), read("notes.txt")]).toEqual([FILES["data.json"], FILES["notes.txt"]]);
});

test("a replaced file keeps its mode, and a link or a device is written through", async () => {
  const { rtemu, path, read } = folder();
  chmodSync(path("notes.txt"), 0o600);
  chmodSync(path("data.json"), 0o777);
  symlinkSync("/dev/null", path("null.txt"));
  const traces = "--trace notes.html --trace data.json --trace dangling.txt --trace null.txt";
  expect(await rtemu(`run a.json ${traces} --jobs /dev/null`)).toMatchObject({ status: 0 });
  const modes = ["notes.txt", "data.json"].map((name) => statSync(path(name)).mode & 0o777);
  expect(modes).toEqual([0o600, 0o777]);
  expect(read("notes.txt")).toMatch(/^<!doctype html>/);
  expect(read("new.txt")).toContain("sched_switch");
  for (const name of ["notes.html", "dangling.txt", "null.txt"]) {
    expect(lstatSync(path(name)).isSymbolicLink()).toBe(true);
  }
});

test("one row's files go where the command is given, not beside the sweep file", async () => {
  const cwd = scratch({ "far/s.json": FILES["s.json"] });
  await rtemu(["sweep", "far/s.json", "--row", "1", "--trace", "t.txt", "--jobs", "j.csv"], {
    cwd,
  });
  expect(readdirSync(cwd)).toEqual(["far", "j.csv", "t.txt"]);
});

test("a closed pipe keeps the status, and the trace is written", () => {
  const { bash, read } = folder();
  const line = "rtemu run head.sh --trace t.txt 2>&1 | head -1; echo $PIPESTATUS";
  expect(bash(line)).toBe("1\n1\n");
  expect(read("t.txt")).toContain("sched_switch");
});

slowTest.for([
  ["shell head.sh --jobs new.csv", 3, "new.csv"],
  ["run a.json --json --trace new.txt", 0, "new.txt"],
  ["analyze a.json --partition first --write new.json", 0, "new.json"],
  ["sweep s.json", 0, "s.svg"],
  ["explore head.sh", 1, "head.sh"],
  ["run missing.json", 2, "head.sh"],
] as const)("%s keeps its status and files with no reader", async ([line, status, file]) => {
  const { cwd, path } = folder();
  const child = spawn(process.execPath, [cli, ...line.split(" ")], { cwd });
  for (const stream of [child.stdout, child.stderr]) stream.destroy();
  expect(await once(child, "exit")).toEqual([status, null]);
  expect(existsSync(path(file))).toBe(true);
});

slowTest("a redirected stream is an output or an input like any other", () => {
  const { bash, read } = folder();
  const statusOf = (line: string) => Number(bash(`rtemu ${line} 2> error.log; echo $?`));
  expect(statusOf("run a.json --trace t.txt > t.txt")).toBe(2);
  expect(read("error.log")).toContain("standard output goes to");
  expect(statusOf("shell --jobs runs.sh < runs.sh")).toBe(2);
  expect(read("runs.sh")).toBe(FILES["runs.sh"]);
  expect(statusOf("run a.json --jobs /dev/stdout > both.txt")).toBe(0);
  expect(read("both.txt")).toMatch(/^task,job,.*\nt,0,.*\nt,1,.*\n\n.*MISSES/s);
  expect(statusOf("run a.json --trace full.txt > /dev/full")).toBe(2);
  expect(read("full.txt")).toContain("sched_switch");
  bash("rtemu run a.json --for 100s --jobs /dev/stdout --trace piped.txt | head -1");
  expect(read("piped.txt")).toContain("99.990000");
});

const ENDLESS = [
  "shell",
  "-c",
  "echo started; periodic 1 2 0",
  "--for",
  "100d",
  "--trace",
  "t.txt",
];

slowTest("SIGHUP stops the run and finishes its files, however often it comes", async () => {
  const { cwd, read } = folder();
  const running = start(process.execPath, [cli, ...ENDLESS], cwd);
  await eventually(() => running.output).toContain("started");
  running.child.kill("SIGHUP");
  running.child.kill("SIGTERM");
  running.child.kill("SIGHUP");
  expect(await running.ended).toBe(130);
  expect(read("t.txt")).toContain("sched_switch");
});

slowTest("a terminal that hangs up leaves the status and the files", async (context) => {
  const script = outsideProgram(context, "script");
  const { cwd, read, path } = folder();
  // The shell outlives the terminal, to record the status.
  const command = `"${process.execPath}" "${cli}" shell --trace t.txt`;
  const line = `trap "" HUP; ${command}; echo $? > status.part; mv status.part status`;
  const terminal = start(script, ["-qc", line, "/dev/null"], cwd);
  await eventually(() => terminal.output).toContain("$ ");
  terminal.child.kill("SIGKILL");
  await eventually(() => existsSync(path("status"))).toBe(true);
  expect(read("status")).toBe("130\n");
  expect(read("t.txt")).toContain("sched_switch");
});
