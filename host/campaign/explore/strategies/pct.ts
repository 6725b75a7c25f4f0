// Probabilistic concurrency testing. Tasks get random ranks and the highest goes first; at d - 1
// random steps the task that is going drops to the bottom. With n tasks and k steps, one schedule
// finds a bug that needs d orderings with a probability of at least 1 / (n * k^(d - 1)).
import { MoveKind } from "../../../../kernel/interface/steering.ts";
import { type Random, randomBelow, type Scorer } from "./scoring.ts";

const DEPTHS = [1, 2, 2, 3, 3, 3, 4, 6];

export function pct(random: Random, decisions: number): Scorer {
  const depth = DEPTHS[randomBelow(random, DEPTHS.length)];
  const changePoints = Array.from({ length: depth - 1 }, () => randomBelow(random, decisions));
  const ranks = new Map<number, number>();
  let lowestRank = 0;
  return {
    score({ pid }) {
      const rank = ranks.get(pid) ?? random();
      ranks.set(pid, rank);
      return rank;
    },
    onMove({ pid, kind }, { count, decision }) {
      // Time is no task: each timer and each tie gets a rank of its own.
      if (kind === MoveKind.Pass || kind === MoveKind.Wake) ranks.delete(pid);
      else if (count > 1 && changePoints.includes(decision)) ranks.set(pid, --lowestRank);
    },
  };
}
