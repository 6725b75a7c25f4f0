// Running one schedule on this worker's own machine.
import { connectChooser } from "../../kernel/choice/index.ts";
import type { Chooser, Deviation } from "../../kernel/choice/steering.ts";
import type { BootConfig } from "../../kernel/config.ts";
import { Event, type Note } from "../../kernel/events.ts";
import { keepNotesIn } from "../../kernel/trace.ts";
import { createDetectors } from "../detect/detectors.ts";
import { combinedMask, dispatch } from "../dispatch.ts";
import type { Observer } from "../observer.ts";
import { type Outcome, runWhole } from "../worker/machine-tasks.ts";
import type { FailedSchedule, Schedule, Subject } from "./protocol.ts";
import { Referee } from "./referee.ts";

export interface Trial extends Schedule {
  /** That of its first `Failure`, if it has one. */
  readonly kind: string | undefined;
  readonly trail: number;
  readonly steps: number;
  readonly effort: number;
}

/** As JSON, the notes would take a quarter of a short schedule's time. */
function runObserved(config: BootConfig, observers: readonly Observer[]): Outcome {
  const notes: Note[] = [];
  keepNotesIn(notes);
  try {
    return runWhole(config, combinedMask(observers), (record) => {
      if (record.type !== Event.Note) dispatch(observers, record);
      else for (const observer of observers) observer.onNote?.(notes[record.a], record);
    });
  } finally {
    keepNotesIn(undefined);
  }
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
  const { shutdown, panic } = runObserved({ ...config, steering }, observers);
  if (panic) referee.fail(panic);
  for (const observer of observers) observer.finish?.(shutdown);
  const { failure, trail, steps, effort } = referee;
  return { isPlain, deviations, kind: failure?.kind, trail, steps, effort };
}

/** Runs whatever schedule the chooser makes, and writes it down. */
export function followChooser(subject: Subject, chooser: Chooser): Trial {
  const deviations: Deviation[] = [];
  connectChooser({
    choose(crossroads) {
      const index = chooser.choose(crossroads);
      const { usual, decision, moves } = crossroads;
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
