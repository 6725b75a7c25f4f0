// Making a failed schedule as close to the usual one as it can be, so that what is left matters.
import type { Chooser, Deviation } from "../../../kernel/interface/steering.ts";
import { followChooser, type Trial } from "../../worker/explore-run.ts";
import type { FailedSchedule, Subject } from "./protocol.ts";

const MAX_TRIALS = 3000;
const MAX_EFFORT = 3e6;

/** A stretch of one task's moves, up to its nth in all. Dropping one leaves the others meaningful. */
interface Stretch {
  readonly pid: number;
  until: number;
}

/** Also cuts the moves into stretches. */
function recording(chooser: Chooser, stretches: Stretch[]): Chooser {
  const made = new Map<number, number>();
  return {
    choose(point) {
      const index = chooser.choose(point);
      const { pid } = point.moves[index];
      const until = (made.get(pid) ?? 0) + 1;
      made.set(pid, until);
      const last = stretches.at(-1);
      if (last?.pid === pid) last.until = until;
      else if (point.count > 1) stretches.push({ pid, until });
      return index;
    },
  };
}

function byDeviations(deviations: readonly Deviation[]): Chooser {
  const pids = new Map(deviations);
  return {
    choose(point) {
      const index = point.indexOf(pids.get(point.decision) ?? -1);
      return index < 0 ? point.usual : index;
    },
  };
}

function byStretches(stretches: readonly Stretch[]): Chooser {
  const made = new Map<number, number>();
  let next = 0;
  return {
    choose(point) {
      let index = point.count === 1 ? 0 : -1;
      while (index < 0 && next < stretches.length) {
        const { pid, until } = stretches[next];
        if ((made.get(pid) ?? 0) < until) index = point.indexOf(pid);
        if (index < 0) next++;
      }
      if (index < 0) index = point.usual;
      const { pid } = point.moves[index];
      made.set(pid, (made.get(pid) ?? 0) + 1);
      return index;
    },
  };
}

function isSimpler(one: Trial, other: Trial): boolean {
  return (one.deviations.length - other.deviations.length || one.steps - other.steps) < 0;
}

class Shrinker {
  best: Trial;
  /** Those of `best`. */
  stretches: Stretch[] = [];
  readonly #subject: Subject;
  #trials = 0;
  #effort = 0;

  constructor(subject: Subject, { deviations }: FailedSchedule) {
    this.#subject = subject;
    this.best = followChooser(subject, recording(byDeviations(deviations), this.stretches));
  }

  #stillFails(chooser: Chooser): boolean {
    const stretches: Stretch[] = [];
    const trial = followChooser(this.#subject, recording(chooser, stretches));
    this.#trials++;
    this.#effort += trial.effort;
    if (trial.kind !== this.best.kind) return false;
    if (isSimpler(trial, this.best)) [this.best, this.stretches] = [trial, stretches];
    return true;
  }

  get #isSpent(): boolean {
    return this.#trials >= MAX_TRIALS || this.#effort >= MAX_EFFORT;
  }

  /** Many failures need only one deviation, though it may be far from any in the schedule found. */
  trySingleDeviations(): void {
    const singles: Deviation[] = [];
    followChooser(this.#subject, {
      choose({ moves, count, usual, decision }) {
        for (let index = 0; index < count && singles.length < MAX_TRIALS; index++) {
          if (index !== usual) singles.push([decision, moves[index].pid]);
        }
        return usual;
      },
    });
    for (const single of singles) {
      if (this.best.deviations.length <= 1 || this.#isSpent) return;
      this.#stillFails(byDeviations([single]));
    }
  }

  /** Drops ever smaller chunks of the items, from the back, for as long as the failure stays. */
  reduce<Item>(items: readonly Item[], chooserOf: (kept: Item[]) => Chooser): Item[] {
    let kept = [...items];
    for (let size = kept.length; size > 0; size = size === 1 ? 0 : Math.ceil(size / 2)) {
      for (let end = kept.length; end > 0; end -= size) {
        if (this.#isSpent) return kept;
        const fewer = [...kept.slice(0, Math.max(end - size, 0)), ...kept.slice(end)];
        if (this.#stillFails(chooserOf(fewer))) kept = fewer;
      }
    }
    return kept;
  }
}

/** The result fails in the same way, and has no more deviations. */
export function shrink(subject: Subject, failed: FailedSchedule): Trial {
  const shrinker = new Shrinker(subject, failed);
  for (let before: Trial | undefined; before !== shrinker.best; ) {
    before = shrinker.best;
    const { stretches } = shrinker;
    const ofTasks = (pids: number[]): Stretch[] =>
      stretches.filter(({ pid }) => pids.includes(pid));
    const pids = [...new Set(stretches.map(({ pid }) => pid))];
    const neededPids = shrinker.reduce(pids, (kept) => byStretches(ofTasks(kept)));
    const needed = shrinker.reduce(ofTasks(neededPids), byStretches);
    // A stretch that need not be cut short runs on until its task waits.
    shrinker.reduce(needed, (cut) =>
      byStretches(needed.map((one) => (cut.includes(one) ? one : { ...one, until: Infinity }))),
    );
    shrinker.reduce(shrinker.best.deviations, byDeviations);
  }
  shrinker.trySingleDeviations();
  return shrinker.best;
}
