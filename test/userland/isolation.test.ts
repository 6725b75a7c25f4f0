import { existsSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { explore, run } from "../../host/index.ts";
import { rtemu, scratch } from "../support/cli.ts";
import { slowTest } from "../support/slow.ts";
import { sweepFolder } from "../sweep/support.ts";

/** Each keeps a count in another place. */
const PACKAGES = {
  "node_modules/plain/index.js": `const data = require("./data.json"); exports.next = () => ++data.count;`,
  "node_modules/plain/data.json": '{ "count": 0 }',
  "node_modules/outer/index.js": `exports.next = require("inner");`,
  "node_modules/outer/node_modules/inner/index.js": "let n = 0; module.exports = () => ++n;",
  "node_modules/modern/package.json": '{ "type": "module", "exports": "./main.js" }',
  "node_modules/modern/main.js": `export { next } from "./count.js"; export const url = import.meta.url;`,
  "node_modules/modern/count.js": "let n = 0; export const next = () => ++n;",
  "node_modules/leaky/index.js": `if (!("leak" in global)) globalThis.leak = 0; exports.next = () => ++leak;`,
  "node_modules/late/index.js": "let n = 0; exports.next = () => ++n;",
  "count.js": `
    import { createRequire } from "node:module";
    import * as leaky from "leaky";
    import * as modern from "modern";
    import * as outer from "outer";
    import * as plain from "plain";
    import { assert, sleep, startThread } from "rtemu";
    export default function* () {
      const all = [plain, outer, modern, leaky, createRequire(import.meta.url)("late")];
      const next = () => all.map((one) => one.next()).join("");
      const first = next();
      yield* sleep(1000);
      const second = yield* (yield* startThread(function* () { return next(); })).join();
      console.count(first + " " + second);
      assert(first === "11111" && second === "22222");
    }`,
};
const COUNTS = "11111 22222: 1";

test("each process has its own packages and console, which its threads share", async () => {
  const script = "./count.js & ./count.js; wait; ./count.js";
  const { console, failures } = await run({ script }, { cwd: scratch(PACKAGES), engine: "inline" });
  expect([console, failures]).toEqual([[COUNTS, COUNTS, COUNTS], []]);
});

test("so has each run of a campaign", async () => {
  const { run, rows, cwd } = sweepFolder("{ workload: count.js, seeds: 4 }", PACKAGES);
  await run("--workers", "1");
  expect(rows().map(({ output }) => output)).toEqual(Array(4).fill(COUNTS));
  const options = { cwd, workers: 1, strategy: "random", schedules: 20 } as const;
  expect((await explore("count.js", options)).verdict).toBe("pass");
});

/** A program that leaves this behind. `mark` makes a file. */
function strayProgram(stray: string) {
  return `
    import fs from "node:fs";
    import * as timers from "node:timers";
    import { compute, ms } from "rtemu";
    const mark = () => fs.writeFileSync(import.meta.dirname + "/mark", "");
    async function log() { throw new Error("late"); }
    export default function* () { ${stray}; yield* compute(ms(1)); }`;
}

test("a stray promise fails no row of a sweep", async () => {
  const { run, rows } = sweepFolder("{ workload: p.js, seeds: 20 }", {
    "p.js": strayProgram("log()"),
  });
  expect(await run("--workers", "1")).toMatchObject({ status: 0, stderr: "" });
  expect(rows().map(({ ok, duration_ms }) => [ok, duration_ms])).toEqual(
    Array(20).fill(["1", "1"]),
  );
});

slowTest.each([
  "log(); Promise.resolve().then(mark)",
  "timers.setTimeout(mark); setImmediate(mark); setInterval(() => { throw 1; })",
  "process.nextTick(mark); queueMicrotask(mark)",
  "fs.stat('.', mark)",
])("no command ever runs %s", async (stray) => {
  const cwd = scratch({ "p.js": strayProgram(stray), "s.yaml": "{ workload: p.js, seeds: 4 }" });
  for (const command of [
    "run p.js --cpus 2",
    "explore p.js --workers 1 --schedules 50",
    "stress p.js --workers 1 --seeds 2 --engine inline",
    "sweep s.yaml --workers 1",
  ]) {
    const { status, stderr } = await rtemu(command.split(" "), { cwd });
    expect([command, status, stderr, existsSync(join(cwd, "mark"))]).toEqual([
      command,
      0,
      "",
      false,
    ]);
  }
});
