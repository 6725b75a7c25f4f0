import type { Shutdown } from "../kernel/config.ts";
import type { Note } from "../kernel/events.ts";
import type { LogRecord } from "../machine/log-reader.ts";

/** Something that reads a machine's log: a report, a trace writer, a checker. */
export interface Observer {
  /** The record types that it wants, besides notes; see `maskOfEvents`. It may drop some later. */
  readonly recordMask: number;
  /** The record is reused. Those from before time 0 come too. */
  onRecord?(record: LogRecord): void;
  onNote?(note: Note, record: LogRecord): void;
  /** After the last record. */
  finish?(shutdown: Shutdown): void | Promise<void>;
  /** In the end, whether or not `finish` was reached. */
  dispose?(): void;
}
