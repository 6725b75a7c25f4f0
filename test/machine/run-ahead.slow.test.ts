// Crowded CPUs fill a core's log buffer within one instant, and soon leave the cores far apart.
import { createHash } from "node:crypto";
import fc from "fast-check";
import { expect, test } from "vitest";
import { prepareSession } from "../../host/api/run.ts";
import { loadSource } from "../../host/load/workload.ts";
import { Event } from "../../kernel/interface/events.ts";
import { crowd, crowdedSets } from "../support/task-sets.ts";

const FEW = [Event.Wakeup, Event.TimerExpire, Event.JobRelease];

/** A digest of the `FEW` records. With `check`, nearly every other type is logged too. */
async function observe(taskSet: object, check: boolean) {
  const options = { engine: "inline", check } as const;
  const session = await prepareSession(await loadSource(taskSet as never, options), options);
  const hash = createHash("sha256");
  const seen = { records: 0, disorders: 0 };
  let lastNs = -Infinity;
  session.observe({
    events: check ? Object.values(Event) : FEW,
    onRecord({ type, timeNs, cpu, a }) {
      if (timeNs < lastNs) seen.disorders++;
      lastNs = timeNs;
      if (!FEW.includes(type)) return;
      seen.records++;
      hash.update(`${type} ${timeNs} ${cpu} ${a};`);
    },
  });
  const { failures } = (await session.run()).result;
  return { ...seen, failures, digest: hash.digest("hex") };
}

async function expectOrderly(taskSet: object) {
  const checked = await observe(taskSet, true);
  expect(checked).toMatchObject({ disorders: 0, failures: [] });
  expect(checked.records).toBeGreaterThan(100);
  expect(await observe(taskSet, false)).toEqual(checked);
}

const fifo = { policy: "fifo", priority: 10 };

test("3,000 tasks on one CPU beside a fast one on another", () =>
  expectOrderly({
    cpus: 2,
    duration: "300ms",
    tasks: [
      ...crowd(3000, 0, { ...fifo, C: "10us", T: "100ms" }),
      ...crowd(1, 1, { ...fifo, C: "100us", T: "1ms" }),
    ],
  }));

test("6,000 tasks that wake at one instant", () =>
  expectOrderly({
    cpus: 1,
    duration: "2ms",
    tasks: crowd(6000, 0, { ...fifo, C: "100ns", T: 1 }),
  }));

test("random crowds of pinned tasks log in order, and the same whatever else is logged", () =>
  fc.assert(fc.asyncProperty(crowdedSets([40, 700, 1023]), expectOrderly), {
    seed: 1,
    numRuns: 1,
    endOnFailure: true,
  }));
