// A worker's part in a search. Each task's result follows from its payload alone.
import { createRandom } from "../../machine/random.ts";
import type {
  ExhaustiveBatch,
  ExhaustiveFindings,
  FailedSchedule,
  Findings,
  RandomBatch,
  ShrinkRequest,
  Subject,
  Survey,
} from "../campaign/explore/protocol.ts";
import { shrink } from "../campaign/explore/shrink.ts";
import { Descent, startFrontier } from "../campaign/explore/strategies/exhaustive.ts";
import { pct } from "../campaign/explore/strategies/pct.ts";
import { randomWalk } from "../campaign/explore/strategies/random.ts";
import { createReadsFrom } from "../campaign/explore/strategies/reads-from.ts";
import { chooserOf, type Strategy } from "../campaign/explore/strategies/scoring.ts";
import {
  asFailed,
  followChooser,
  followSchedule,
  isRepeatable,
  type Trial,
} from "./explore-run.ts";

/** One schedule in this many is run twice, to see that the workload is deterministic. */
const RECHECK_EVERY = 32;
/** The usual schedule and a failed one are run this often, unless that is much effort. */
const MOST_REPEATS = 16;
const REPEAT_EFFORT = 100_000;
const MOST_LOOKS_FOR_STEERED = 500;

function findingsOf(subject: Subject, trial: Trial, schedules: number): Findings {
  const repeats = Math.min(Math.ceil(REPEAT_EFFORT / trial.effort), MOST_REPEATS);
  const isNondeterministic = !isRepeatable(subject, trial, repeats);
  return { schedules, failed: asFailed(trial), isNondeterministic };
}

/** Runs up to `count` schedules. `next` gives undefined when there are no more. */
function runTrials(
  subject: Subject,
  count: number,
  next: (index: number) => Trial | undefined,
): Findings {
  let schedules = 0;
  while (schedules < count) {
    const trial = next(schedules);
    if (!trial) break;
    schedules++;
    if (trial.kind !== undefined) return findingsOf(subject, trial, schedules);
    if (schedules % RECHECK_EVERY === 0 && !isRepeatable(subject, trial, 1)) {
      return { schedules, failed: null, isNondeterministic: true };
    }
  }
  return { schedules, failed: null, isNondeterministic: false };
}

/** The usual schedule, with steps that take no time and then exactly as `rtemu run` has it. */
function exploreSurvey(subject: Subject): Survey {
  let decisions = 0;
  let trial = followChooser(subject, {
    choose({ count, usual }) {
      if (count > 1) decisions++;
      return usual;
    },
  });
  if (trial.kind === undefined) {
    const plain = followSchedule(subject, { isPlain: true, deviations: [] });
    // There every turn of a spin is a step, so the limit says nothing about the workload.
    if (plain.kind !== undefined && plain.kind !== "step-limit") trial = plain;
  }
  return { ...findingsOf(subject, trial, 1), decisions, effort: trial.effort };
}

function rotationOf(name: RandomBatch["strategy"]): Strategy[] {
  const readsFrom = createReadsFrom();
  const rotations = {
    mix: [readsFrom, pct, readsFrom, randomWalk],
    random: [randomWalk],
    pct: [pct],
    "reads-from": [readsFrom],
  };
  return rotations[name];
}

function exploreRandomly({ subject, strategy, first, count, decisions }: RandomBatch): Findings {
  const rotation = rotationOf(strategy);
  return runTrials(subject, count, (index) => {
    const random = createRandom(subject.config.seed, first + index);
    const chooser = chooserOf(rotation[(first + index) % rotation.length], random, decisions);
    return followChooser(subject, chooser);
  });
}

function exploreExhaustively({ subject, count, ...batch }: ExhaustiveBatch): ExhaustiveFindings {
  const frontier = batch.frontier ?? startFrontier();
  let isLost = false;
  const descend = (): Trial | undefined => {
    if (frontier.isDone || isLost) return undefined;
    const descent = new Descent(frontier, subject.config.steering.jitterNs);
    const trial = followChooser(subject, descent);
    descent.finish();
    isLost = descent.isLost;
    return trial;
  };
  // The first descent is the survey's schedule again, unless it is one in which a task spins.
  const first = batch.frontier ? undefined : descend();
  const findings = first?.kind ? findingsOf(subject, first, 1) : runTrials(subject, count, descend);
  return { ...findings, isNondeterministic: findings.isNondeterministic || isLost, frontier };
}

/** A plain run has no deviations to drop, so a steered one that fails alike must be found first. */
function findSteered(subject: Subject, plain: FailedSchedule): FailedSchedule | undefined {
  const { steps, effort } = followSchedule(subject, plain);
  const count = Math.min(Math.ceil(REPEAT_EFFORT / effort), MOST_LOOKS_FOR_STEERED);
  const { failed } = exploreRandomly({
    subject,
    strategy: "mix",
    first: 1,
    count,
    decisions: steps,
  });
  return failed?.kind === plain.kind ? failed : undefined;
}

function exploreShrink({ subject, failed }: ShrinkRequest): Findings {
  const steered = failed.isPlain ? findSteered(subject, failed) : failed;
  return findingsOf(
    subject,
    steered ? shrink(subject, steered) : followSchedule(subject, failed),
    0,
  );
}

export const exploreTasks = { exploreSurvey, exploreRandomly, exploreExhaustively, exploreShrink };
