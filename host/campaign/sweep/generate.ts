// Random task sets. A set depends only on its recipe, so every policy and placement gets the same.
import { createRandom, mix } from "../../../machine/random.ts";
import { type Random, randFixedSum, uuniFastDiscard } from "./utilisations.ts";

export const GENERATORS = { "uunifast-discard": uuniFastDiscard, randfixedsum: randFixedSum };
export const PERIODS = ["log-uniform", "harmonic"] as const;
export const DEADLINES = ["implicit", "constrained"] as const;
/** SCHED_DEADLINE takes no smaller runtime. */
export const MIN_COST_NS = 1024;

export interface Recipe {
  readonly seed: number;
  readonly tasks: number;
  /** Of the whole set. */
  readonly utilisation: number;
  readonly maxTaskUtilisation: number;
  /** If above 0, the utilisation of the last task, which has the longest period. */
  readonly heavyTask: number;
  readonly generator: keyof typeof GENERATORS;
  readonly periods: (typeof PERIODS)[number];
  readonly deadlines: (typeof DEADLINES)[number];
  readonly minPeriodNs: number;
  readonly maxPeriodNs: number;
  /** Log-uniform periods are `minPeriodNs` plus a multiple of it. */
  readonly periodStepNs: number;
}

export interface GeneratedTask {
  costNs: number;
  readonly periodNs: number;
  deadlineNs: number;
}

/** Each period that the recipe allows gets the chance of the step that starts at it. */
function drawPeriodNs(recipe: Recipe, draw: number): number {
  const { minPeriodNs, maxPeriodNs, periodStepNs } = recipe;
  if (recipe.periods === "harmonic") {
    const doublings = Math.floor(Math.log2(maxPeriodNs / minPeriodNs));
    return minPeriodNs * 2 ** Math.floor(draw * (doublings + 1));
  }
  const lastStep = Math.floor((maxPeriodNs - minPeriodNs) / periodStepNs);
  const growth = Math.exp(draw * Math.log1p(((lastStep + 1) * periodStepNs) / minPeriodNs));
  const step = Math.floor((minPeriodNs * (growth - 1)) / periodStepNs);
  return minPeriodNs + Math.min(step, lastStep) * periodStepNs;
}

function drawTasks(recipe: Recipe, random: Random): GeneratedTask[] {
  const { maxTaskUtilisation: most, heavyTask } = recipe;
  const taskOf = (utilisation: number, draw: number): GeneratedTask => {
    const periodNs = drawPeriodNs(recipe, draw);
    // Rounded down, so that a set drawn for a bound is within it.
    return { costNs: Math.floor(utilisation * periodNs), periodNs, deadlineNs: periodNs };
  };
  const count = recipe.tasks - (heavyTask > 0 ? 1 : 0);
  const sum = (recipe.utilisation - heavyTask) / most;
  const shares = GENERATORS[recipe.generator](count, sum, random);
  const tasks = shares.map((share) => taskOf(Math.min(share, 1) * most, random()));
  return heavyTask > 0 ? [...tasks, taskOf(heavyTask, 1 - Number.EPSILON)] : tasks;
}

/** What a tiny task gains, the largest loses, so that the set's utilisation does not grow. */
function raiseTinyCosts(tasks: readonly GeneratedTask[]): void {
  for (const tiny of tasks.filter(({ costNs }) => costNs < MIN_COST_NS)) {
    const largest = tasks.reduce((one, other) =>
      other.costNs / other.periodNs > one.costNs / one.periodNs ? other : one,
    );
    const lostNs = Math.ceil(((MIN_COST_NS - tiny.costNs) / tiny.periodNs) * largest.periodNs);
    largest.costNs = Math.max(largest.costNs - lostNs, MIN_COST_NS);
    tiny.costNs = MIN_COST_NS;
  }
}

export function generateTasks(recipe: Recipe): GeneratedTask[] {
  // Each point of a curve has sets of its own, so that its error is independent of its neighbours'.
  const random = createRandom(recipe.seed, mix(Math.round(recipe.utilisation * 1e6), recipe.tasks));
  const tasks = drawTasks(recipe, random);
  raiseTinyCosts(tasks);
  if (recipe.deadlines === "implicit") return tasks;
  for (const task of tasks) {
    task.deadlineNs = task.costNs + Math.round(random() * (task.periodNs - task.costNs));
  }
  return tasks;
}
