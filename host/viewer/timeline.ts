// Records the start of a run for the terminal's timeline.
import type { Session } from "../run/session.ts";
import { type EventSink, Kind } from "../trace/events.ts";
import { collectSchedule, type Schedule } from "../trace/schedule.ts";
import { Tracer } from "../trace/tracer.ts";
import { Tracker } from "../trace/tracker.ts";
import { drawTimeline } from "./timeline-text.ts";

/** More periods than this of any one task would blur together. */
const MAX_PERIODS = 30;
const MAX_EVENTS = 20_000;
const PERIOD_STARTS = new Set([Kind.JobRelease, Kind.Replenish, Kind.DeadlineReplenish]);

/** Returns a function that, after the run, draws the terminal timeline in `columns` columns. */
export function attachTimeline(session: Session): (columns: number, useColour: boolean) => string {
  let schedule: Schedule | undefined;
  let runEndNs = 0;
  let cutNs: number | undefined;
  let events = 0;
  const periods = new Map<string, number>();
  const tracker = new Tracker(
    collectSchedule((collected) => {
      schedule = collected;
    }),
    0,
  );
  const sink: EventSink = {
    onEvent(event) {
      if (cutNs !== undefined) return;
      const key = PERIOD_STARTS.has(event.kind) ? `${event.kind.id} ${event.numbers[1]}` : "";
      if (key) periods.set(key, (periods.get(key) ?? 0) + 1);
      const hasEnough = ++events > MAX_EVENTS || (periods.get(key) ?? 0) > MAX_PERIODS;
      if (hasEnough && event.timeNs > 0) {
        cutNs = event.timeNs;
        tracer.events = [];
      } else tracker.onEvent(event);
    },
    finish(extent) {
      runEndNs = extent.endNs;
      tracker.finish({ ...extent, endNs: cutNs ?? runEndNs });
    },
  };
  const tracer = new Tracer(session, sink, { events: ["sched", "task", "job", "rtmon", "lock"] });
  session.observe(tracer);
  return (columns, useColour) =>
    schedule ? drawTimeline(schedule, runEndNs, columns, useColour) : "";
}
