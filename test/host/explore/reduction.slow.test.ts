// The exhaustive search, against an enumeration of every schedule with no reduction at all.

import { mkdtempSync, rmSync } from "node:fs";
import { createRequire } from "node:module";
import { tmpdir } from "node:os";
import { join } from "node:path";
import fc from "fast-check";
import { build } from "rolldown";
import { describe, expect, test } from "vitest";
import { workerBuild } from "../../../scripts/bundles.ts";
import type { Action, Plan } from "./planned-threads.ts";

// Bundled like a worker, the kernel runs many times faster than through the test runner's loader.
const folder = mkdtempSync(join(tmpdir(), "rtemu-test-"));
const file = join(folder, "planned-threads.cjs");
await build({
  ...workerBuild(file),
  input: "test/host/explore/planned-threads.ts",
  output: { file, format: "cjs" },
});
const { ACTIONS, WIDER_ACTIONS, enumerate, reduce, sample }: typeof import("./planned-threads.ts") =
  createRequire(import.meta.url)(file);
rmSync(folder, { recursive: true });

function plans(
  priorities: number[],
  actions: readonly Action[],
  maxThreads: number,
  maxLength: number,
) {
  const thread = fc.record({
    priority: fc.constantFrom(...priorities),
    cpu: fc.option(fc.nat(3), { freq: 2 }),
    actions: fc.array(fc.tuple(fc.constantFrom(...actions), fc.nat(1)), {
      minLength: 1,
      maxLength,
    }),
  });
  return fc.record({
    cpus: fc.integer({ min: 1, max: 4 }),
    joinsAll: fc.boolean(),
    threads: fc.array(thread, { minLength: 2, maxLength: maxThreads }),
  });
}

const SCALE = Number(process.env.RTEMU_TEST_SCALE ?? 1);
const EVERY_ACTION = [...ACTIONS, ...WIDER_ACTIONS];

describe.each([
  ["fair threads", [0], ACTIONS.slice(0, -3)],
  ["fair threads that spend time", [0], ACTIONS],
  ["real-time threads", [0, 10, 10, 20], ACTIONS],
  ["threads that also time out, migrate, signal and share with processes", [0], EVERY_ACTION],
  ["real-time threads that do so", [0, 10, 10, 20], EVERY_ACTION],
])("of %s, the reduction", { timeout: 120_000 * SCALE }, (_, priorities, actions) => {
  const runs = { seed: SCALE, numRuns: 10 * SCALE, endOnFailure: true };

  test("has the outcomes of a full enumeration, in fewer schedules", () => {
    let saved = 0;
    const property = fc.property(plans(priorities, actions, 2, 1), (plan) => {
      const all = enumerate(plan, 2000);
      fc.pre(all !== undefined);
      const reduced = reduce(plan);
      expect(reduced?.outcomes).toEqual(all.outcomes);
      saved += all.schedules - (reduced?.schedules ?? 0);
    });
    fc.assert(property, runs);
    expect(saved).toBeGreaterThan(0);
  });

  test("has every outcome that random schedules of larger programs have", () => {
    const property = fc.property(plans(priorities, actions, 3, 2), (plan) => {
      const reduced = reduce(plan, 300);
      fc.pre(reduced !== undefined);
      expect([...sample(plan, 400)].filter((outcome) => !reduced.outcomes.has(outcome))).toEqual(
        [],
      );
    });
    fc.assert(property, runs);
  });
});

test("threads that share nothing need one schedule, and n writers of one variable need n!", () => {
  const run = (...actions: Plan["threads"][number]["actions"][]) =>
    reduce({
      cpus: 2,
      joinsAll: true,
      threads: actions.map((list) => ({ priority: 0, cpu: null, actions: list })),
    })?.schedules;
  expect(
    run(
      [
        ["store", 0],
        ["load", 0],
      ],
      [
        ["store", 1],
        ["add", 1],
      ],
      [["post", 0]],
    ),
  ).toBe(1);
  expect(run([["load", 0]], [["load", 0]], [["load", 0]])).toBe(1);
  expect(run([["add", 0]], [["add", 0]], [["add", 0]], [["add", 0]])).toBe(24);
});

test("a thread may wait out another's computation, though the usual order never has it so", () => {
  const threads: Plan["threads"] = [
    { priority: 0, cpu: null, actions: [["store", 0]] },
    { priority: 0, cpu: null, actions: [["compute", 0]] },
  ];
  const outcomes = reduce({ cpus: 1, joinsAll: false, threads })?.outcomes;
  expect(outcomes).toContain("[null,[[],[0],[],[]]]");
});
