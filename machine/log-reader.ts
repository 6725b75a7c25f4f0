// The reading end of the log: fixed-size records, in the order in which things happened.
import { type Bus, Line, LOG_RECORDS, RECORD_WORDS } from "./bus.ts";

/** A record of this type carries a piece of the text of the next record of another type. */
export const TEXT_PIECE = -1;
/** A piece has its length in word 0, its type in word 1, and UTF-16 in the rest. */
export const PIECE_UNITS = (RECORD_WORDS - 2) * 4;

/** The reader reuses one of these, so a listener copies what it keeps. */
export class LogRecord {
  timeNs = Number.NaN;
  type = 0;
  cpu = 0;
  pid = 0;
  a = Number.NaN;
  b = Number.NaN;
  c = Number.NaN;
  d = Number.NaN;
  text = "";
}

/** Returns a function that hands every record published since its last call to `listen`. */
export function createLogReader(bus: Bus, listen: (record: LogRecord) => void): () => void {
  const { log, logText, lines } = bus;
  const record = new LogRecord();
  return () => {
    const end = Atomics.load(lines, Line.LogPublished);
    for (let index = lines[Line.LogConsumed]; index !== end; index = (index + 1) | 0) {
      const at = (index & (LOG_RECORDS - 1)) * RECORD_WORDS;
      if (log[at + 1] === TEXT_PIECE) {
        const first = (at + 2) * 4;
        for (let unit = first; unit < first + log[at]; unit++) {
          record.text += String.fromCharCode(logText[unit]);
        }
        continue;
      }
      record.timeNs = log[at];
      record.type = log[at + 1] | 0;
      record.cpu = log[at + 2] | 0;
      record.pid = log[at + 3] | 0;
      record.a = log[at + 4];
      record.b = log[at + 5];
      record.c = log[at + 6];
      record.d = log[at + 7];
      listen(record);
      record.text = "";
    }
    Atomics.store(lines, Line.LogConsumed, end);
    Atomics.notify(lines, Line.LogConsumed);
  };
}
