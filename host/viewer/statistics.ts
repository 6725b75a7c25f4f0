// A task's figures, from its lane. This file also runs in the browser.
import { roundStep } from "../base/axis.ts";
import { Activity, type Job, NONE } from "../trace/schedule.ts";
import { historyOf, type Lane } from "./lanes.ts";

export interface Statistics {
  readonly cpuNs: number;
  readonly jobs: number;
  readonly misses: number;
  /** Of finished jobs, if there are any. */
  readonly responses?: { readonly best: Job; readonly worst: Job; readonly meanNs: number };
}

export function responseNs({ releaseNs, endNs }: Job): number {
  return endNs - releaseNs;
}

export function statisticsOf(lane: Lane): Statistics {
  let cpuNs = 0;
  for (const { activity, startNs, endNs } of lane.spans) {
    if (activity === Activity.Running) cpuNs += endNs - startNs;
  }
  const finished = lane.jobs.filter(({ isFinished }) => isFinished);
  const misses = lane.misses.length + historyOf(lane).unbegunMisses;
  if (finished.length === 0) return { cpuNs, jobs: 0, misses };
  let [best, worst, sumNs] = [finished[0], finished[0], 0];
  for (const job of finished) {
    if (responseNs(job) < responseNs(best)) best = job;
    if (responseNs(job) > responseNs(worst)) worst = job;
    sumNs += responseNs(job);
  }
  const responses = { best, worst, meanNs: sumNs / finished.length };
  return { cpuNs, jobs: finished.length, misses, responses };
}

export interface Bin {
  count: number;
  misses: number;
  /** The index of its slowest job, or `NONE`. */
  slowest: number;
}

/** Bins of a round length, from 0 to beyond `worstNs`. Each includes its upper end. */
export function histogramOf(
  jobs: readonly Job[],
  worstNs: number,
  mostBins: number,
): { binNs: number; bins: Bin[] } {
  const binNs = roundStep(Math.max(worstNs / mostBins, 1));
  const length = Math.max(Math.ceil(worstNs / binNs), 1);
  const bins = Array.from({ length }, () => ({ count: 0, misses: 0, slowest: NONE }));
  for (let index = 0; index < jobs.length; index++) {
    const job = jobs[index];
    if (!job.isFinished) continue;
    const bin = bins[Math.max(Math.ceil(responseNs(job) / binNs) - 1, 0)];
    bin.count++;
    if (job.endNs > job.deadlineNs) bin.misses++;
    if (bin.slowest === NONE || responseNs(job) > responseNs(jobs[bin.slowest]))
      bin.slowest = index;
  }
  return { binNs, bins };
}
