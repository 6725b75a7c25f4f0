// What the page shows, and everything that changes it.
import { bisect } from "../../base/bisect.ts";
import type { Job } from "../../trace/schedule.ts";
import { THEMES, type Theme } from "../draw.ts";
import { historyOf, type Lane } from "../lanes.ts";

export interface Selection {
  readonly lane: Lane;
  /** In the lane's jobs. */
  readonly index: number;
}

interface Miss {
  readonly lane: Lane;
  readonly job: Job;
}

/** range: the times shown, or the markers. lanes: the filter. reveal: the selection should show. */
export type Change = "range" | "lanes" | "selection" | "reveal" | "theme";

const MIN_RANGE_NS = 20;

function matches(lane: Lane, words: readonly string[]): boolean {
  if (lane.kind !== "task" || words.length === 0) return true;
  const { name, pid } = historyOf(lane);
  const hasPart = (word: string): boolean =>
    (word.includes("[") ? lane.label : name).toLowerCase().includes(word);
  return words.some((word) => word === String(pid) || hasPart(word));
}

export class View {
  readonly allLanes: readonly Lane[];
  readonly startNs: number;
  readonly endNs: number;
  lanes: readonly Lane[] = [];
  /** Of the lanes shown, by deadline. */
  misses: readonly Miss[] = [];
  fromNs: number;
  toNs: number;
  markersNs: [a?: number, b?: number] = [];
  selection: Selection | undefined;
  themeName: keyof typeof THEMES = "light";
  readonly #listeners: [readonly Change[], () => void][] = [];

  constructor(lanes: readonly Lane[]) {
    const schedules = lanes
      .filter(({ kind }) => kind === "title")
      .map(({ trace }) => trace.schedule);
    this.allLanes = lanes;
    this.startNs = Math.min(...schedules.map(({ startNs }) => startNs));
    this.endNs = Math.max(...schedules.map(({ endNs }) => endNs), this.startNs + MIN_RANGE_NS);
    this.fromNs = this.startNs;
    this.toNs = this.endNs;
    this.filter("");
  }

  get theme(): Theme {
    return THEMES[this.themeName];
  }

  get selectedJob(): Job | undefined {
    return this.selection?.lane.jobs[this.selection.index];
  }

  on(changes: readonly Change[], listen: () => void): void {
    this.#listeners.push([changes, listen]);
  }

  #announce(change: Change): void {
    for (const [changes, listen] of this.#listeners) if (changes.includes(change)) listen();
  }

  setTheme(name: keyof typeof THEMES): void {
    this.themeName = name;
    this.#announce("theme");
  }

  /** Keeps the tasks that any of the words names, by pid or by a part of the name. */
  filter(text: string): void {
    const words = text
      .toLowerCase()
      .split(/[\s,]+/)
      .filter(Boolean);
    this.lanes = this.allLanes.filter((lane) => matches(lane, words));
    this.misses = this.lanes
      .flatMap((lane) => lane.misses.map((job) => ({ lane, job })))
      .sort((one, other) => one.job.deadlineNs - other.job.deadlineNs);
    this.#announce("lanes");
  }

  #clampLength(lengthNs: number): number {
    return Math.min(Math.max(lengthNs, MIN_RANGE_NS), this.endNs - this.startNs);
  }

  show(fromNs: number, lengthNs = this.toNs - this.fromNs): void {
    const clampedNs = this.#clampLength(lengthNs);
    this.fromNs = Math.max(Math.min(fromNs, this.endNs - clampedNs), this.startNs);
    this.toNs = this.fromNs + clampedNs;
    this.#announce("range");
  }

  /** By a share of what is shown. */
  pan(share: number): void {
    this.show(this.fromNs + share * (this.toNs - this.fromNs));
  }

  /** A factor above 1 zooms in. `pivotNs` stays where it is. */
  zoom(factor: number, pivotNs = (this.fromNs + this.toNs) / 2): void {
    const oldNs = this.toNs - this.fromNs;
    const lengthNs = this.#clampLength(oldNs / factor);
    this.show(pivotNs - ((pivotNs - this.fromNs) * lengthNs) / oldNs, lengthNs);
  }

  setMarker(marker: number, timeNs: number): void {
    this.markersNs[marker] = Math.round(Math.min(Math.max(timeNs, this.startNs), this.endNs));
    this.#announce("range");
  }

  clear(): void {
    this.markersNs = [];
    this.select(undefined);
    this.#announce("range");
  }

  select(selection: Selection | undefined): void {
    this.selection = selection;
    this.#announce("selection");
  }

  zoomToJob(): void {
    const job = this.selectedJob;
    if (!job) return;
    const lengthNs = job.endNs - job.releaseNs;
    this.show(job.releaseNs - lengthNs / 4, lengthNs * 1.5);
  }

  /** Selects a job and brings it into sight, zooming only if it would be too small or too large. */
  reveal(lane: Lane, index: number): void {
    const job = lane.jobs[index];
    if (!job) return;
    const [jobNs, shownNs] = [job.endNs - job.releaseNs, this.toNs - this.fromNs];
    const fits = jobNs === 0 || (jobNs <= shownNs && jobNs > shownNs / 100);
    const lengthNs = fits ? shownNs : jobNs * 4;
    if (!fits || job.releaseNs < this.fromNs || job.endNs > this.toNs) {
      this.show(job.releaseNs + (jobNs - lengthNs) / 2, lengthNs);
    }
    this.select({ lane, index });
    this.#announce("reveal");
  }

  /** The selected job's place in `misses`, or -1. */
  get missIndex(): number {
    const selected = this.selectedJob;
    return this.misses.findIndex(({ job }) => job === selected);
  }

  /** From the selected miss, or else from the left edge, and round again at the end. */
  stepMiss(step: 1 | -1): void {
    const { misses, missIndex } = this;
    if (misses.length === 0) return;
    const firstShown = bisect(misses, ({ job }) => job.deadlineNs >= this.fromNs);
    const index = missIndex >= 0 ? missIndex + step : firstShown + Math.min(step, 0);
    const { lane, job } = misses[(index + misses.length) % misses.length];
    this.reveal(lane, lane.jobs.indexOf(job));
  }

  stepJob(step: 1 | -1): void {
    if (this.selection) this.reveal(this.selection.lane, this.selection.index + step);
    else this.stepTask(1);
  }

  /** To the job of the task below or above that is nearest in time. */
  stepTask(step: 1 | -1): void {
    const lanes = this.lanes.filter(({ jobs }) => jobs.length > 0);
    const lane = lanes[this.selection ? lanes.indexOf(this.selection.lane) + step : 0];
    if (!lane) return;
    const timeNs = this.selectedJob?.releaseNs ?? this.fromNs;
    const index = bisect(lane.jobs, ({ endNs }) => endNs > timeNs);
    this.reveal(lane, Math.min(index, lane.jobs.length - 1));
  }
}
