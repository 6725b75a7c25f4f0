// rt-app's own examples. They are under the GPL, so they are read from outside the repository.
import { existsSync, readdirSync } from "node:fs";
import { join, resolve } from "node:path";
import { beforeEach, expect, test } from "vitest";
import { explore, InputError, run } from "../../../host/index.ts";
import { root, rtemu, scratch } from "../../support/cli.ts";
import { readLogs, runFile } from "./support.ts";

const folder = resolve(root, process.env.RT_APP_EXAMPLES ?? "../shared/reference/rt-app");
const files = existsSync(folder)
  ? readdirSync(folder, { recursive: true, encoding: "utf8" }).filter((name) =>
      name.endsWith(".json"),
    )
  : [];
const fragments = files.filter((name) => name.startsWith("merge"));
const workloads = files.filter((name) => !fragments.includes(name));
const tutorial = (number: number) => join(folder, `tutorial/example${number}.json`);

beforeEach((context) => {
  if (files.length > 0) return;
  const advice = "set RT_APP_EXAMPLES to the doc/examples folder of rt-app";
  if (process.env.CI) throw new Error(advice);
  context.skip(advice);
});

test("there are 22 workloads and 6 fragments", () => {
  expect([workloads.length, fragments.length]).toEqual([22, 6]);
});

test.each(workloads)("%s runs to its end, and every thread gets work done", async (name) => {
  // A -long file is its -short twin for 600 s, which has been checked.
  const options = { check: !name.includes("-long") };
  const { failures, warnings, end, tasks } = await run(join(folder, name), {
    engine: "inline",
    ...options,
  });
  // On four CPUs the browser's threads lose a wake-up, and all wait from then on.
  const message = expect.stringContaining("BrowserMain[101] waits for condvar BrowserNext");
  const hang = [{ kind: "deadlock", timeMs: 1511.45, message }];
  expect(failures).toMatchObject(name === "browser-short.json" ? hang : []);
  expect(warnings).toMatchObject(name === "browser-long.json" ? hang : []);
  expect(name.startsWith("browser") ? ["blocked"] : ["finished", "limit"]).toContain(end);
  const idle = tasks.slice(1).filter(({ cpuMs, jobs }) => cpuMs === 0 && jobs === 0);
  expect(idle.map((task) => task.name)).toEqual([]);
});

test.each(fragments)("%s is refused", async (name) => {
  const refusal = await run(join(folder, name)).catch((error) => error);
  expect(refusal).toBeInstanceOf(InputError);
  expect(refusal.message).toMatch(
    name.includes("thread") ? /task "thread\d", "exec": .*old format/ : /no "tasks".*fragment/,
  );
});

test.each(["inline", "threads"] as const)("example2 on %s is 20 jobs of 10 ms", async (engine) => {
  const logDir = scratch();
  const { tasks, slices } = await runFile(tutorial(2), { engine, logDir });
  expect(tasks.thread0).toMatchObject({
    jobs: 20,
    misses: 0,
    cpuMs: 200,
    responseMs: { min: 10, max: 10 },
  });
  expect(slices.map(([, from, to]) => [from, to])).toEqual(
    Array.from({ length: 20 }, (_, job) => [job * 100, job * 100 + 10]),
  );
  expect(readLogs(logDir)["rt-app2-thread0-0.log"][7]).toMatchObject({
    run: 10_000,
    period: 100_000,
    rel_st: 700_000,
    slack: 90_000,
  });
});

test.each(["inline", "threads"] as const)(
  "example7 on %s meets at its barriers",
  async (engine) => {
    const { slices } = await runFile(tutorial(7), { engine, duration: 18 });
    const times = (name) =>
      slices.filter(([task]) => task === name).map(([, from, to]) => [from, to]);
    expect(times("task0")).toEqual([
      [0, 1],
      [3, 5],
      [6, 7],
      [9, 10],
      [12, 14],
      [15, 16],
    ]);
    expect(times("task1")).toEqual([
      [0, 2],
      [3, 4],
      [6, 8],
      [9, 11],
      [12, 13],
      [15, 17],
    ]);
  },
);

test.each(["inline", "threads"] as const)(
  "example8 on %s takes CPUs 0, 1 and 2 in turn",
  async (engine) => {
    const { slices } = await runFile(tutorial(8), { engine });
    expect(slices).toEqual(
      Array.from({ length: 1334 }, (_, turn) => [
        "thread0",
        turn * 1.5,
        Math.min(turn * 1.5 + 1.5, 2000),
        turn % 3,
      ]),
    );
  },
);

test("example4 can lose both of its wake-ups", async () => {
  const { verdict } = await explore(tutorial(4), { duration: 50, workers: 1 });
  expect(verdict).toBe("deadlock");
});

test("example6 and example10 warn of what is not modelled", async () => {
  expect((await rtemu(["run", tutorial(6)])).stderr).toMatch(
    /mem is not modelled.*iorun is not modelled/s,
  );
  expect((await rtemu(["run", tutorial(10)])).stderr).toContain("taskgroup is not modelled");
});
