// Every command judges a run in the same way.
import { writeFileSync } from "node:fs";
import { expect, test } from "vitest";
import { explore, run } from "../../host/index.ts";
import { rtemu } from "../support/cli.ts";
import { programOf } from "../support/guest.ts";
import { sweepFolder } from "../sweep/support.ts";

const DEADLOCK = programOf(`
  const [a, b] = [new Mutex("a"), new Mutex("b")];
  if (args[0] === "spared") return;
  const other = yield* startThread(function* () {
    yield* b.lock(); yield* sleep(ms(50)); yield* a.lock();
  });
  yield* a.lock(); yield* sleep(ms(50)); yield* b.lock();
  yield* other.join();`);

const RACE = programOf(`
  const count = new Shared(0, "count");
  const other = yield* startThread(function* () { yield* count.store(1); });
  yield* count.store(2);
  yield* other.join();`);

test.each([
  ["deadlock", DEADLOCK, "deadlock: 2 threads wait for each other"],
  ["race", RACE, "data race on variable count"],
  ["exit-status", programOf("return 3;"), "exited with status 3"],
])("run, explore, sweep and stress all fail on: %s", async (kind, program, message) => {
  const failure = { kind, message: expect.stringContaining(message) };
  expect((await run({ program }, { engine: "inline" })).failures).toMatchObject([failure]);
  expect((await explore({ program }, { workers: 1 })).message).toEqual(failure.message);

  const sweep = sweepFolder("{ workload: p.ts, cpus: [2, 4] }", { "p.ts": program });
  expect((await sweep.run("--workers", "1")).status).toBe(1);
  const row = { ok: "0", failure: failure.message };
  expect(sweep.rows()).toMatchObject([row, row]);

  for (const engine of ["inline", "cores"]) {
    const args = ["stress", "p.ts", "--engine", engine, "--seeds", "1", "--only", "inspect"];
    const { status, stdout } = await rtemu([...args, "--cpus", "2", "--json"], { cwd: sweep.cwd });
    expect([status, JSON.parse(stdout).violations]).toMatchObject([1, [failure]]);
  }
});

test("a sweep's summary passes only with all of its rows, and with some", async () => {
  const sweep = sweepFolder("{ workload: p.ts, parameters: { fate: [spared, doomed] } }", {
    "p.ts": DEADLOCK,
  });
  const verdictOf = async (shard: string) => {
    const { stdout } = await sweep.run("--workers", "1", "--json", "--shard", shard);
    return JSON.parse(stdout).verdict;
  };
  const verdicts = [await verdictOf("1/3"), await verdictOf("2/3"), await verdictOf("3/3")];
  expect(verdicts.sort()).toEqual(["empty", "fail", "pass"]);
});

test("an rt-app workload that stalls within its duration passes a sweep, as it passes a run", async () => {
  const stalls = { tasks: { a: { run: 100, suspend: "never" } }, global: { duration: 1 } };
  const sweep = sweepFolder("{ workload: w.json }", { "w.json": JSON.stringify(stalls) });
  const { failures, warnings } = await run(sweep.path("w.json"), { engine: "inline" });
  expect([failures, warnings]).toMatchObject([[], [{ kind: "deadlock" }]]);
  expect((await sweep.run("--workers", "1")).status).toBe(0);
  expect(sweep.rows()).toMatchObject([{ ok: "1", end: "blocked" }]);
});

test("a deadlock that release 1.0.0 stored as a success is run again, and never merged", async () => {
  const sweep = sweepFolder("{ workload: p.ts, parameters: { fate: [spared, doomed, lost] } }", {
    "p.ts": DEADLOCK,
  });
  await sweep.run("--workers", "1");
  const right = sweep.read();
  const wrong = right.replaceAll(",0,deadlock,", ",1,deadlock,").replace(/deadlock: [^,]*/g, "");
  writeFileSync(sweep.path("s.csv"), wrong);
  expect(await sweep.run("--out", "merged.csv", "--merge", "s.csv")).toMatchObject({
    status: 2,
    stderr: expect.stringContaining("s.csv:3: a deadlock is stored as a success"),
  });
  expect(await sweep.run("--workers", "1")).toMatchObject({
    status: 1,
    stderr: expect.stringContaining("already has 1 of 3 rows"),
  });
  expect(sweep.read()).toBe(right);
});
