// Running one schedule on this worker's own machine.
import { connectChooser } from "../../kernel/choice/index.ts";
import type { Chooser, Deviation } from "../../kernel/interface/steering.ts";
import type { FailedSchedule, Schedule, Subject } from "../campaign/explore/protocol.ts";
import { Referee } from "../campaign/explore/referee.ts";
import { createDetectors } from "../check/detectors/detectors.ts";
import { runWhole } from "./machine.ts";

export interface Trial extends Schedule {
  /** That of its first `Failure`, if it has one. */
  readonly kind: string | undefined;
  readonly trail: number;
  readonly steps: number;
  readonly effort: number;
}

/** Runs a schedule as a replay would, unless a chooser is connected. */
export function followSchedule({ config, ignored }: Subject, schedule: Schedule): Trial {
  const referee = new Referee(config, ignored);
  // The words of a failure are left to its replay.
  const detectors = createDetectors({
    nameOf: () => "",
    describeSite: () => "",
    fail: (failure) => referee.fail(failure),
  });
  const observers = [detectors, referee];
  const { isPlain, deviations } = schedule;
  const steering = { ...config.steering, isPlain, deviations };
  runWhole({ ...config, steering }, observers);
  const { failure, trail, steps, effort } = referee;
  return { isPlain, deviations, kind: failure?.kind, trail, steps, effort };
}

/** Runs whatever schedule the chooser makes, and writes it down. */
export function followChooser(subject: Subject, chooser: Chooser): Trial {
  const deviations: Deviation[] = [];
  connectChooser({
    choose(point) {
      const index = chooser.choose(point);
      const { usual, decision, moves } = point;
      if (index !== usual) deviations.push([decision, moves[index].pid]);
      return index;
    },
  });
  try {
    return followSchedule(subject, { isPlain: false, deviations });
  } finally {
    connectChooser(undefined);
  }
}

export function asFailed({ isPlain, deviations, kind, trail }: Trial): FailedSchedule | null {
  return kind === undefined ? null : { isPlain, deviations, kind, trail };
}

/** Whether the workload does the same on this schedule, `times` more times. */
export function isRepeatable(subject: Subject, trial: Trial, times: number): boolean {
  // A loop without calls takes seconds to be stopped.
  if (trial.kind === "runaway") return true;
  for (let time = 0; time < times; time++) {
    const { kind, trail } = followSchedule(subject, trial);
    if (kind !== trial.kind || trail !== trial.trail) return false;
  }
  return true;
}
