import { readdirSync, readFileSync, symlinkSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { rtemu, scratch } from "../support/cli.ts";
import { programOf } from "../support/guest.ts";

const files = {
  "set.json":
    '{ "cpus": 1, "duration": "20ms", "tasks": [{ "C": 6, "T": 10 }, { "C": 6, "T": 10 }] }',
  "three.ts": programOf("return 3;"),
  "args.js":
    'export default function* (args) { console.log(args.join("+"), import.meta.url.split("/").pop()); }',
  "syntax.ts": "export default function* () {\n  const x: = 1;\n}",
  "imports.ts": 'import "./syntax.ts";\nexport default function* () {}',
  "missing.ts": 'import { x } from "./nowhere.ts";\nexport default function* () { return x; }',
  "async.ts": "export default async function () {}",
  "misspelt.ts": 'import { defineModule } from "rtemu";\nexport default defineModule({});',
  "notes.txt": "",
};

test.each([
  ["absent.sh", /cannot read .*absent.sh: no such file/],
  ["three.ts --log-dir logs", /only an rt-app workload writes logs/],
  ["notes.txt", /cannot tell what notes.txt is/],
  ["syntax.ts", /^rtemu: syntax.ts:2: syntax error: [^\n]*\n$/],
  ["imports.ts", /^rtemu: syntax.ts:2: syntax error/],
  ["missing.ts", /missing.ts: cannot find "\.\/nowhere.ts"/],
  ["set.json --cpus 65", /cpus must be a whole number from 1 to 64/],
  ["set.json --for soon", /"soon" is not a duration/],
  ["set.json --for 105d", /over the limit of 104 days/],
  ["set.json --engine fast", /Allowed choices are threads, cores, inline, live/],
  ["set.json --sysctl kernel.nope=1", /there is no sysctl kernel.nope; there are/],
  ["set.json --sysctl kernel.sched_rt_runtime_us=2000000 --trace t.txt", /Invalid argument/],
  ["set.json --trace absent/t.txt", /cannot write .*absent\/t.txt/],
])("run %s exits with 2, a message, and no file", async (args, message) => {
  const cwd = scratch(files);
  const { status, stdout, stderr } = await rtemu(["run", ...args.split(" ")], { cwd });
  expect(stderr).toMatch(message);
  expect(stderr).not.toMatch(/^\s+at /m);
  expect([status, stdout]).toEqual([2, ""]);
  expect(readdirSync(cwd).sort()).toEqual(Object.keys(files).sort());
});

test.each([
  ["set.json", 0, /^$/],
  ["set.json --fail-on-miss", 1, /missed \d of its deadlines/],
  ["three.ts", 1, /three.ts\[100\] exited with status 3/],
  ["misspelt.ts", 1, /"rtemu" has no defineModule .*; import it from "rtemu\/module"/],
  ["async.ts", 1, /must have a generator as its default export/],
])("run %s exits with %i", async (args, expected, message) => {
  const { status, stderr } = await rtemu(["run", ...args.split(" ")], { cwd: scratch(files) });
  expect(stderr).toMatch(message);
  expect(status).toBe(expected);
});

test("--json is one document with the fixed keys, and a program gets its arguments", async () => {
  const { stdout } = await rtemu(["run", "args.js", "--json", "--cpus", "2", "--", "a", "-b"], {
    cwd: scratch(files),
  });
  expect(JSON.parse(stdout)).toMatchObject({
    cpus: 2,
    engine: "threads",
    durationMs: 0,
    console: ["a+-b args.js"],
    dmesg: [],
    tasks: [
      {
        pid: 100,
        name: "args.js",
        cpuMs: 0,
        jobs: 0,
        misses: 0,
        preemptions: 0,
        migrations: 0,
        responseMs: null,
      },
    ],
  });
});

test("each process has its own instance of a program's files, on any engine", async () => {
  const cwd = scratch({
    "count.ts": "export const count = { runs: 0 };",
    "main.ts":
      'import { count } from "./count";\nexport default function* () { console.log(++count.runs); }',
    "twice.sh": "./main.ts; ./main.ts",
  });
  for (const engine of ["inline", "threads"]) {
    expect((await rtemu(["run", "twice.sh", "--engine", engine], { cwd })).stdout).toMatch(
      /^1\n1\n/,
    );
  }
});

test("process.stdout and process.exit act on the guest", async () => {
  const cwd = scratch({
    "p.js": 'export default function* () { process.stdout.write("a\\n"); process.exit(4); }',
  });
  const { stdout } = await rtemu(["shell", "-c", "./p.js; echo $?"], { cwd });
  expect(stdout).toBe("a\n4\n");
});

test("an output that is a symbolic link is written through it", async () => {
  const cwd = scratch({ ...files, "real.csv": "old" });
  symlinkSync("real.csv", join(cwd, "link.csv"));
  await rtemu(["run", "set.json", "--jobs", "link.csv"], { cwd });
  expect(readFileSync(join(cwd, "real.csv"), "utf8")).toMatch(/^task,job,/);
});

test("every command has --help with an example", async () => {
  const { stdout } = await rtemu(["--help"]);
  const commands = [...stdout.split("Commands:")[1].matchAll(/^ {2}([a-z]+) /gm)].map(
    ([, name]) => name,
  );
  expect(commands).toEqual(
    expect.arrayContaining([
      "run",
      "shell",
      "analyze",
      "explore",
      "replay",
      "stress",
      "sweep",
      "view",
    ]),
  );
  for (const command of commands.filter((name) => name !== "help")) {
    expect((await rtemu([command, "--help"])).stdout).toMatch(
      new RegExp(`Examples?:\\n {2}\\$ .*rtemu ${command}`),
    );
  }
});
