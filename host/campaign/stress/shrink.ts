// Finds fewer operations that still bring a violation about.
import type { Steps } from "./plan.ts";

/** Drops ever smaller runs of operations for as long as `stillFails` agrees. */
export function shrinkSteps(steps: Steps, stillFails: (steps: Steps) => boolean): Steps {
  const regroup = (kept: readonly (readonly [number, number])[]): Steps =>
    steps.map((_, agent) => kept.filter(([owner]) => owner === agent).map(([, step]) => step));
  let kept = steps.flatMap((own, agent) => own.map((step) => [agent, step] as const));
  for (
    let size = Math.ceil(kept.length / 2);
    size >= 1;
    size = size === 1 ? 0 : Math.ceil(size / 2)
  ) {
    for (let end = kept.length; end > 0; end -= size) {
      const fewer = kept.toSpliced(Math.max(end - size, 0), Math.min(size, end));
      if (stillFails(regroup(fewer))) kept = fewer;
    }
  }
  return regroup(kept);
}
