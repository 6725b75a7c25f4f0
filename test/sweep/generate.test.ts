import fc from "fast-check";
import { describe, expect, test } from "vitest";
import {
  GENERATORS,
  generateTasks,
  MIN_COST_NS,
  type Recipe,
} from "../../host/campaign/sweep/generate.ts";
import { createRandom } from "../../machine/random.ts";

const SAMPLES = 20_000;
/** Kolmogorov-Smirnov's limit at a significance of 1 in 10,000. */
const MAX_DISTANCE = 2.23 / Math.sqrt(SAMPLES);

const RECIPE: Recipe = {
  seed: 1,
  tasks: 8,
  utilisation: 0.9,
  maxTaskUtilisation: 1,
  heavyTask: 0,
  generator: "uunifast-discard",
  periods: "log-uniform",
  deadlines: "implicit",
  minPeriodNs: 10e6,
  maxPeriodNs: 1000e6,
  periodStepNs: 1e6,
};

function distance(samples: number[], cdf: (x: number) => number) {
  const sorted = samples.toSorted((a, b) => a - b);
  return Math.max(...sorted.map((x, index) => Math.abs(cdf(x) - (index + 0.5) / sorted.length)));
}

/** Irwin and Hall's distribution of the sum of n uniform numbers, times n!. */
function sumCdf(n: number, x: number) {
  let [total, binomial] = [0, 1];
  for (let k = 0; k <= Math.min(x, n); k++) {
    total += (-1) ** k * binomial * (x - k) ** n;
    binomial *= (n - k) / (k + 1);
  }
  return total;
}

describe.each(Object.entries(GENERATORS))("%s", (_name, draw) => {
  test.each([
    [2, 1],
    [3, 0.6],
    [3, 2],
    [5, 3.3],
    [8, 4],
  ])("is uniform among the sets of %d shares that add up to %d", (count, sum) => {
    const random = createRandom(count);
    const sets = Array.from({ length: SAMPLES }, () => draw(count, sum, random));
    const below = (x: number) => sumCdf(count - 1, sum) - sumCdf(count - 1, sum - x);
    for (const index of [0, 1, count - 1]) {
      const shares = sets.map((set) => set[index]);
      expect(distance(shares, (x) => below(x) / below(1))).toBeLessThan(MAX_DISTANCE);
    }
  });

  test("gives shares from 0 to 1 with the right sum, however tight the fit", () => {
    const count = fc.oneof(fc.integer({ min: 1, max: 20 }), fc.constantFrom(64, 400));
    fc.assert(
      fc.property(count, fc.integer({ min: 1, max: 100 }), fc.nat(), (n, percent, seed) => {
        const shares = draw(n, (n * percent) / 100, createRandom(seed));
        expect(shares).toHaveLength(n);
        expect(shares.every((share) => share >= 0 && share <= 1 + 1e-12)).toBe(true);
        expect(shares.reduce((a, b) => a + b)).toBeCloseTo((n * percent) / 100, 8);
      }),
      { seed: 1 },
    );
  });
});

test("the two generators agree on the largest share, which no single share's law settles", () => {
  const [one, other] = Object.values(GENERATORS).map((draw, stream) => {
    const random = createRandom(7, stream);
    return Array.from({ length: SAMPLES }, () => Math.max(...draw(6, 2.5, random)));
  });
  for (const limit of [0.6, 0.7, 0.8, 0.9]) {
    const [a, b] = [one, other].map((all) => all.filter((x) => x < limit).length / SAMPLES);
    expect(Math.abs(a - b)).toBeLessThan(MAX_DISTANCE * Math.SQRT2);
  }
});

function periodsOf(recipe: Partial<Recipe>) {
  return Array.from({ length: SAMPLES / RECIPE.tasks }, (_, seed) =>
    generateTasks({ ...RECIPE, ...recipe, seed }).map(({ periodNs }) => periodNs),
  ).flat();
}

test("log-uniform periods are so, and reach both ends of their range in whole steps", () => {
  const fine = periodsOf({ periodStepNs: 1e3 });
  expect(distance(fine, (x) => Math.log(x / 10e6) / Math.log(100))).toBeLessThan(MAX_DISTANCE);
  const coarse = periodsOf({ maxPeriodNs: 45e6, periodStepNs: 10e6 });
  expect(new Set(coarse)).toEqual(new Set([10e6, 20e6, 30e6, 40e6]));
});

test("harmonic periods are the least one doubled, each as often as the others", () => {
  const periods = periodsOf({ periods: "harmonic", maxPeriodNs: 80e6 });
  for (const periodNs of [10e6, 20e6, 40e6, 80e6]) {
    const share = periods.filter((other) => other === periodNs).length / SAMPLES;
    expect(Math.abs(share - 0.25)).toBeLessThan(MAX_DISTANCE);
  }
});

test("a set is never above its utilisation, and its tasks are ones that the kernel takes", () => {
  const recipes = fc.record({
    seed: fc.nat(),
    tasks: fc.integer({ min: 4, max: 60 }),
    utilisation: fc.constantFrom(0.95, 1, 1.5),
    maxTaskUtilisation: fc.constantFrom(0.5, 1),
    heavyTask: fc.constantFrom(0, 0.5),
    minPeriodNs: fc.constantFrom(1e6, 10e6),
    generator: fc.constantFrom("uunifast-discard" as const, "randfixedsum" as const),
    periods: fc.constantFrom("log-uniform" as const, "harmonic" as const),
    deadlines: fc.constantFrom("implicit" as const, "constrained" as const),
  });
  fc.assert(
    fc.property(recipes, (recipe) => {
      const tasks = generateTasks({ ...RECIPE, ...recipe });
      const total = tasks.reduce((sum, task) => sum + task.costNs / task.periodNs, 0);
      expect(tasks).toHaveLength(recipe.tasks);
      expect(total).toBeLessThanOrEqual(recipe.utilisation + 1e-15);
      expect(total).toBeGreaterThan(recipe.utilisation - 1e-4);
      for (const { costNs, deadlineNs, periodNs } of tasks) {
        expect(MIN_COST_NS <= costNs && costNs <= deadlineNs && deadlineNs <= periodNs).toBe(true);
        expect(costNs / periodNs).toBeLessThanOrEqual(recipe.maxTaskUtilisation);
      }
    }),
    { seed: 1, numRuns: 300 },
  );
});
