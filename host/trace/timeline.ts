import type { Session } from "../session.ts";

/** Returns a function that, after the run, draws the terminal timeline in `columns` columns. */
export function attachTimeline(_session: Session): (columns: number, useColour: boolean) => string {
  return () => "";
}
