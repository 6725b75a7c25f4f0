// What the randomized strategies share: each scores the moves, and the best that is eligible wins.
import {
  type ChoicePoint,
  type Chooser,
  type Move,
  MoveKind,
} from "../../../../kernel/interface/steering.ts";

export type Random = () => number;

/** A strategy's view of one schedule. */
export interface Scorer {
  score(move: Move): number;
  /** Told of every move that is made, even if there was no other. */
  onMove(move: Move, point: ChoicePoint): void;
}

/** Makes the scorer of each schedule, which is likely to have this many decisions. */
export type Strategy = (random: Random, decisions: number) => Scorer;

/** How often spinning tasks are left to spin, which finds the loops that give up too soon. */
const PATIENT_SHARE = 1 / 8;
/** Beyond the range of any strategy's scores. */
const LAST_RESORT = 2 ** 40;

export function randomBelow(random: Random, limit: number): number {
  return Math.floor(random() * limit);
}

export function chooserOf(strategy: Strategy, random: Random, decisions: number): Chooser {
  const scorer = strategy(random, decisions);
  const isPatient = random() < PATIENT_SHARE;
  // Left alone, a strategy would spend all the jitter at the start of a long run.
  const firstDelay = random() < 0.5 ? 0 : randomBelow(random, decisions);

  const penaltyOf = (move: Move, decision: number): number => {
    if (move.isSpinning && !isPatient) return 2 * LAST_RESORT;
    return move.kind === MoveKind.Pass && move.delayNs > 0 && decision < firstDelay
      ? LAST_RESORT
      : 0;
  };

  const findBest = ({ moves, count, decision }: ChoicePoint): number => {
    let best = 0;
    let bestScore = -Infinity;
    for (let index = 0; index < count; index++) {
      const score = scorer.score(moves[index]) - penaltyOf(moves[index], decision);
      if (score > bestScore) {
        best = index;
        bestScore = score;
      }
    }
    return best;
  };

  return {
    choose(point) {
      const index = point.count === 1 ? 0 : findBest(point);
      scorer.onMove(point.moves[index], point);
      return index;
    },
  };
}
