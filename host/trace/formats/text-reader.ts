// Reads a text trace of any length. A file may hold several, each under a header of its own.
import { InputError } from "../../base/errors.ts";
import { type EventSink, Kind, shiftJobTimes, TraceEvent } from "../events.ts";
import { checkFormatVersion } from "./dat-reader.ts";
import { type ParsedLine, parseFields, parseLine } from "./text-parser.ts";

const MAX_CPUS = 8192;
const MAX_EVENT_LENGTH = 2000;
/** Linux's CPUs may disagree about the time, but not by this much. Those of `live` may. */
const MAX_CLOCK_SKEW_NS = 100e6;

/** One trace of a file. Ours keep their times; Linux's start at 0. */
class Section {
  readonly #event = new TraceEvent();
  readonly #openSink: () => EventSink;
  #sink: EventSink | undefined;
  #origin: Pick<ParsedLine, "seconds" | "fractionNs"> | undefined;
  #isOurs = false;
  #cpus = 1;
  #endNs = 0;
  /** What a comment adds to the timestamp that came after it. */
  #extraNs = 0;
  #extendedNs: number | undefined;

  constructor(openSink: () => EventSink) {
    this.#openSink = openSink;
  }

  get hasEvents(): boolean {
    return this.#sink !== undefined;
  }

  readComment(line: string, path: string): void {
    const [, version] = /^# rtemu trace, format (\d+)/.exec(line) ?? [];
    const [, cpus] = /(?:^cpus=|#P:)(\d{1,4})\b/.exec(line) ?? [];
    const [, extraNs] = /^# \+(\d{1,3}) ns/.exec(line) ?? [];
    const [, seconds, fraction] = /^# ends at (\d{1,7})\.(\d{9})/.exec(line) ?? [];
    if (version) {
      checkFormatVersion(path, Number(version));
      this.#isOurs = true;
      this.#origin = { seconds: 0, fractionNs: 0 };
    }
    if (cpus) this.#cpus = Math.max(this.#cpus, Number(cpus));
    if (extraNs && this.#isOurs) [this.#extraNs, this.#extendedNs] = [Number(extraNs), undefined];
    if (seconds && this.#isOurs) {
      this.#endNs = Math.max(this.#endNs, Number(seconds) * 1e9 + Number(fraction));
    }
  }

  #timeOf(line: ParsedLine): number {
    this.#origin ??= line;
    const { seconds, fractionNs } = this.#origin;
    const timeNs = (line.seconds - seconds) * 1e9 + line.fractionNs - fractionNs;
    this.#extendedNs ??= timeNs;
    return timeNs === this.#extendedNs ? timeNs + this.#extraNs : timeNs;
  }

  /** Returns what is wrong with the line, if anything is. */
  readEvent(line: ParsedLine): string | undefined {
    const event = this.#event;
    event.timeNs = this.#timeOf(line);
    if (line.cpu >= MAX_CPUS) return `CPU ${line.cpu} is over the limit of ${MAX_CPUS - 1}`;
    if (!Number.isSafeInteger(event.timeNs)) return "a trace may cover 104 days at most";
    if (!this.#isOurs && event.timeNs < this.#endNs - MAX_CLOCK_SKEW_NS) {
      return "time goes backwards here; give each trace a file of its own";
    }
    this.#endNs = Math.max(this.#endNs, event.timeNs);
    this.#cpus = Math.max(this.#cpus, line.cpu + 1);
    if (!line.kind) return undefined;
    if (line.fields.length > MAX_EVENT_LENGTH || !parseFields(line.kind, line.fields, event)) {
      // Linux has events of its own with the names of some of ours.
      const isNeeded = this.#isOurs || line.kind === Kind.Switch;
      return isNeeded
        ? `this ${line.kind.name} is cut short or damaged; delete the line`
        : undefined;
    }
    event.cpu = line.cpu;
    event.pid = line.pid;
    shiftJobTimes(event, (this.#origin?.seconds ?? 0) * 1e9 + (this.#origin?.fractionNs ?? 0));
    this.#sink ??= this.#openSink();
    this.#sink.onEvent(event);
    return undefined;
  }

  finish(): void {
    if (this.#isOurs) this.#sink ??= this.#openSink();
    this.#sink?.finish({ cpus: this.#cpus, startNs: 0, endNs: this.#endNs });
  }
}

/** `openSink` is called for each trace in the file. Lines that are not events are skipped. */
export function readTextTrace(
  path: string,
  lines: Iterable<string>,
  openSink: () => EventSink,
): void {
  let section = new Section(openSink);
  let lineNumber = 0;
  for (const line of lines) {
    lineNumber++;
    const parsed = line.startsWith("# ") ? undefined : parseLine(line);
    const problem = parsed && section.readEvent(parsed);
    if (problem) throw new InputError(`${path}:${lineNumber}: ${problem}`);
    if (parsed) continue;
    if (section.hasEvents && /^(# tracer:|cpus=\d)/.test(line)) {
      section.finish();
      section = new Section(openSink);
    }
    section.readComment(line, path);
  }
  section.finish();
}
