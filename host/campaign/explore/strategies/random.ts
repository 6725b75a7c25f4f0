// A random walk. Some schedules switch at every step, and others stay with a task for a while.
import { type Random, randomBelow, type Scorer } from "./scoring.ts";

const CHANCES_TO_STAY = [0, 0, 0.5, 0.9];

export function randomWalk(random: Random): Scorer {
  const chanceToStay = CHANCES_TO_STAY[randomBelow(random, CHANCES_TO_STAY.length)];
  let favouredPid = -1;
  return {
    score: ({ pid }) => (pid === favouredPid ? 1 : random()),
    onMove({ pid }) {
      favouredPid = random() < chanceToStay ? pid : -1;
    },
  };
}
