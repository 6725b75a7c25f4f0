// The legend of the SVG and the page. This file also runs in the browser.
import { ACTIVITY_NAMES, Activity, type Span } from "../trace/schedule.ts";
import { drawBar, drawBoost } from "./draw.ts";
import { historyOf, type Lane } from "./lanes.ts";
import type { Mark, Painter } from "./painter.ts";

export interface LegendEntry {
  readonly label: string;
  /** Draws a sample `SAMPLE_WIDTH` wide, as in a task's lane. */
  readonly draw: (painter: Painter, x: number, top: number) => void;
}

export const SAMPLE_WIDTH = 18;

/** Of what these lanes have. */
export function legendOf(lanes: readonly Lane[]): LegendEntry[] {
  const tasks = lanes.filter(({ kind }) => kind === "task");
  const hasSpan = (test: (span: Span) => boolean): boolean =>
    tasks.some(({ spans }) => spans.some(test));
  const entries: LegendEntry[] = [];
  for (const [activity, name] of ACTIVITY_NAMES.entries()) {
    if (!hasSpan((span) => span.activity === activity)) continue;
    entries.push({
      label: activity === Activity.Blocked ? "blocked or asleep" : name,
      draw: (painter, x, top) =>
        drawBar(painter, activity, painter.theme.faint, x, top, SAMPLE_WIDTH),
    });
  }
  if (hasSpan(({ isBoosted }) => isBoosted)) {
    entries.push({
      label: "inherited priority",
      draw: (painter, x, top) => drawBoost(painter, x, top + 10, SAMPLE_WIDTH),
    });
  }
  const marks: [Mark, string, (lane: Lane) => boolean][] = [
    ["release", "release", ({ jobs }) => jobs.length > 0],
    ["deadline", "deadline", ({ jobs }) => jobs.some((job) => job.deadlineNs < Infinity)],
    ["miss", "missed deadline", ({ misses }) => misses.length > 0],
    ["migration", "migration", (lane) => historyOf(lane).moves.length > 0],
  ];
  for (const [mark, label, isUsed] of marks) {
    const drop = mark === "migration" ? 14 : 0;
    const draw: LegendEntry["draw"] = (painter, x, top) =>
      painter.mark(mark, x + SAMPLE_WIDTH - 6, top + drop);
    if (tasks.some(isUsed)) entries.push({ label, draw });
  }
  return entries;
}
