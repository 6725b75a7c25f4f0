// Stress runs on a worker's own machine, on `inline`.
import type { BootConfig } from "../../kernel/interface/config.ts";
import { planRun, type Steps, type StressSettings, stepsOf } from "../campaign/stress/plan.ts";
import { shrinkSteps } from "../campaign/stress/shrink.ts";
import { addTally, emptyTally, type Tally, type Violation } from "../campaign/stress/tally.ts";
import { Trial } from "../campaign/stress/trial.ts";
import { runWhole } from "./machine.ts";

/** Shrinking gives up after this many runs, and keeps what it has. */
const MAX_SHRINK_RUNS = 1500;

function runTrial(config: BootConfig, mayBeEndless: boolean): Tally {
  const trial = new Trial(config);
  const shutdown = runWhole(config, trial.observers);
  return trial.judge(shutdown, mayBeEndless);
}

export interface StressBatch {
  readonly settings: StressSettings;
  readonly seeds: readonly number[];
}

/** Ends at the first seed with a violation. */
function stressSeeds({ settings, seeds }: StressBatch): Tally {
  const total = emptyTally();
  for (const seed of seeds) {
    addTally(total, runTrial(planRun(settings, seed), settings.base.limitNs !== null));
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
    return runTrial(
      { ...config, limitNs: limitNs ?? config.limitNs },
      settings.base.limitNs !== null,
    );
  };
  const allSteps = stepsOf(planRun(settings, violation.seed));
  let runs = 0;
  const steps = shrinkSteps(
    allSteps,
    (fewer) => runs++ < MAX_SHRINK_RUNS && attempt(fewer).violation?.kind === violation.kind,
  );
  const { violation: smallest = violation, operations } = attempt(steps);
  // An invariant's breach does not halt the machine, so run again and stop there for the dump.
  const stopped =
    smallest.kind === "invariant" &&
    attempt(steps, Math.round(smallest.timeMs * 1e6) + 1).violation;
  const shrunk = { from: allSteps.flat().length, to: steps.flat().length, kinds: operations };
  return { ...smallest, dump: stopped ? stopped.dump : smallest.dump, shrunk };
}

export const stressTasks = { stressSeeds, shrinkViolation };
