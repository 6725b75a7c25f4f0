// Stress runs on a worker's own machine, on `inline`.
import type { BootConfig } from "../../kernel/interface/config.ts";
import { planRun, type Steps, type StressSettings, stepsOf } from "../campaign/stress/plan.ts";
import {
  addTally,
  emptyTally,
  SeedObserver,
  type Tally,
  type Violation,
} from "../campaign/stress/tally.ts";
import { describeSite, runJudged } from "./machine.ts";
import { dropChunks } from "./shrink.ts";

/** Shrinking gives up after this many runs, and keeps what it has. */
const MAX_SHRINK_RUNS = 1500;

function runSeed(config: BootConfig, { criteria }: StressSettings): Tally {
  const counter = new SeedObserver();
  return counter.tally(runJudged(config, criteria, [counter], describeSite));
}

export interface StressBatch {
  readonly settings: StressSettings;
  readonly seeds: readonly number[];
}

/** Ends at the first seed with a violation. */
function stressSeeds({ settings, seeds }: StressBatch): Tally {
  const total = emptyTally();
  for (const seed of seeds) {
    addTally(total, runSeed(planRun(settings, seed), settings));
    if (total.violation) break;
  }
  return total;
}

export interface StressFailure {
  readonly settings: StressSettings;
  readonly violation: Violation;
}

function shrinkViolation({ settings, violation }: StressFailure): Violation {
  const attempt = (steps: Steps, limitNs?: number): Tally => {
    const config = planRun(settings, violation.seed, { steps });
    return runSeed({ ...config, limitNs: limitNs ?? config.limitNs }, settings);
  };
  const allSteps = stepsOf(planRun(settings, violation.seed));
  const all = allSteps.flatMap((own, agent) => own.map((step) => ({ agent, step })));
  const regroup = (kept: typeof all): Steps =>
    allSteps.map((_, index) => kept.flatMap(({ agent, step }) => (agent === index ? step : [])));
  let runs = 0;
  const stillFails = (kept: typeof all): boolean =>
    runs++ < MAX_SHRINK_RUNS && attempt(regroup(kept)).violation?.kind === violation.kind;
  const steps = regroup(dropChunks(all, Math.ceil(all.length / 2), stillFails));
  const { violation: smallest = violation, operations } = attempt(steps);
  // An invariant's breach does not halt the machine, so run again and stop there for the dump.
  const stopped =
    smallest.kind === "invariant" &&
    attempt(steps, Math.round(smallest.timeMs * 1e6) + 1).violation;
  const shrunk = { from: allSteps.flat().length, to: steps.flat().length, kinds: operations };
  return { ...smallest, dump: stopped ? stopped.dump : smallest.dump, shrunk };
}

export const stressTasks = { stressSeeds, shrinkViolation };
