import { expect, test } from "vitest";
import { simulate } from "../../support/simulate.ts";
import { depth } from "../../support/slow.ts";
import { resolved } from "../../support/task-sets.ts";
import { compare, randomTaskSet } from "./soundness.ts";

test("no run contradicts the analysis, whatever the task set holds", async () => {
  const count = depth(150, 2500);
  const seen = { schedulable: 0, unschedulable: 0, unknown: 0, refused: 0 };
  for (let seed = 0; seed < count; seed++) {
    const input = randomTaskSet(seed);
    const taskSet = await resolved(input);
    const { verdict, isRefused, errors } = compare(taskSet, await simulate(taskSet, seed));
    expect(errors, `seed ${seed}: ${JSON.stringify(input)}`).toEqual([]);
    seen[verdict]++;
    if (isRefused) seen.refused++;
  }
  expect(seen.schedulable).toBeGreaterThan(count / 4);
  expect(Math.min(...Object.values(seen))).toBeGreaterThan(count / 10);
});
