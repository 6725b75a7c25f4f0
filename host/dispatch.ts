// Hands each log record to the observers that want it.
import { Event, type Note } from "../kernel/events.ts";
import type { LogRecord } from "../machine/log-reader.ts";
import type { Observer } from "./observer.ts";

export function combinedMask(observers: readonly Observer[]): number {
  return observers.reduce((mask, { recordMask }) => mask | recordMask, 0);
}

/** `readers` may leave out the observers that want no records, which would slow a trace down. */
export function dispatch(
  observers: readonly Observer[],
  record: LogRecord,
  readers = observers,
): void {
  if (record.type === Event.Note) {
    const note: Note = JSON.parse(record.text);
    for (const observer of observers) observer.onNote?.(note, record);
    return;
  }
  const bit = 1 << record.type;
  for (const observer of readers) if (observer.recordMask & bit) observer.onRecord?.(record);
}
