import { basename, extname } from "node:path";
import { StringDecoder } from "node:string_decoder";
import { InputError } from "../../base/errors.ts";
import { readChunks } from "../../base/files.ts";
import {
  ALIASES,
  EVENT_KINDS,
  type EventKind,
  type EventSink,
  type Gap,
  isText,
  Kind,
  shiftJobTimes,
  TaskState,
  TraceEvent,
} from "../events.ts";
import { narrowSchedule, type TraceFilter } from "../filter.ts";
import type { Picture } from "../schedule.ts";
import { Tracker } from "../tracker.ts";
import { checkFormatVersion, DatReader, MAGIC } from "./dat-format.ts";

const MAX_LINE_LENGTH = 2 ** 16;

function* readLines(path: string, first: Buffer, rest: Iterator<Buffer>): Generator<string> {
  // Windows PowerShell redirects output as UTF-16.
  const decoder = new StringDecoder(first[0] === 0xff && first[1] === 0xfe ? "utf16le" : "utf8");
  let text = decoder.write(first).replace(/^\ufeff/, "");
  for (;;) {
    const lines = text.split("\n");
    const { value: chunk, done } = rest.next();
    const unfinished = done ? "" : (lines.pop() ?? "");
    yield* lines;
    if (done) return;
    if (unfinished.length > MAX_LINE_LENGTH) {
      throw new InputError(`${path} is not a text trace: it has a line of over 64 KiB`);
    }
    text = unfinished + decoder.write(chunk);
  }
}

/** `startsAtZero` moves a recording that began during a run, to line it up with others. */
function readDat(path: string, startsAtZero: boolean, open: (startNs: number) => EventSink): void {
  const reader = new DatReader(path);
  const { cpus, startNs, endNs, gaps } = reader.extent;
  const originNs = startsAtZero ? startNs : 0;
  try {
    const sink = open(startNs - originNs);
    for (let event = reader.next(); event; event = reader.next()) {
      event.timeNs -= originNs;
      shiftJobTimes(event, originNs);
      sink.onEvent(event);
    }
    sink.finish({ cpus, startNs: startNs - originNs, endNs: endNs - originNs, gaps });
  } finally {
    reader.close();
  }
}

/** The file's name without its extension, unless that does not tell it from the others. */
function titleOf(path: string, paths: readonly string[]): string {
  const stem = (file: string): string => basename(file, extname(file));
  return paths.some((other) => other !== path && stem(other) === stem(path)) ? path : stem(path);
}

export interface ReadOptions extends TraceFilter {
  /** For the files, in order. */
  readonly titles?: readonly string[];
}

export function readTraces(paths: readonly string[], picture: Picture, options: ReadOptions): void {
  for (const [index, path] of paths.entries()) {
    const title = options.titles?.[index] ?? titleOf(path, paths);
    let traces = 0;
    const open = (startNs: number): EventSink => {
      const sink = picture.add(++traces === 1 ? title : `${title} (${traces})`);
      return new Tracker(narrowSchedule(sink, options), startNs);
    };
    const chunks = readChunks(path);
    try {
      const first = chunks.next().value ?? Buffer.alloc(0);
      if (first.toString("latin1", 0, MAGIC.length) === MAGIC)
        readDat(path, paths.length > 1, open);
      else readTextTrace(path, readLines(path, first, chunks), () => open(0));
    } finally {
      chunks.return();
    }
    if (traces === 0) {
      throw new InputError(
        `${path} has no scheduling events; give the text of "rtemu run --trace x.txt", of "trace-cmd report" or of /sys/kernel/tracing/trace, with sched_switch recorded`,
      );
    }
  }
  picture.finish();
}

// Reads a text trace of any length. A file may hold several, each under a header of its own.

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
  /** A trace from Linux has no jobs, and one of ours without its last line is cut short. */
  #gaps: readonly Gap[] = ["jobs", "ends"];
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
      this.#gaps = [];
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
    this.#sink?.finish({ cpus: this.#cpus, startNs: 0, endNs: this.#endNs, gaps: this.#gaps });
  }
}

/** `openSink` is called for each trace in the file. Lines that are not events are skipped. */
function readTextTrace(path: string, lines: Iterable<string>, openSink: () => EventSink): void {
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

// Parses a line of a text trace: tracefs's, ours, or that of `trace-cmd report`.

/** After the task's name: its pid, perhaps a tgid, the CPU, perhaps flags, the time, the event. */
const LINE =
  /-(\d+) +(?:\( *[\d-]+\) +)?\[(\d+)\] *(?:[\w.]{4,7} +)??(\d+)\.(\d{1,9}): +(?:\w+:)?(\w+): *(.*)/;

export interface ParsedLine {
  readonly pid: number;
  readonly cpu: number;
  readonly seconds: number;
  readonly fractionNs: number;
  /** Absent for an event that has no part in a schedule. */
  readonly kind: EventKind | undefined;
  readonly fields: string;
}

/** Linux's versions differ in the fields that they have between and after those that we need. */
function labelledPattern({ fields }: EventKind): RegExp {
  const parts = fields.map(({ separator, label, type }, index) => {
    const number = type === "state" ? "(\\S+)" : "(-?\\d{1,16})\\b";
    const text = index === fields.length - 1 ? "(.*?)(?: oom_score_adj=.*)?$" : "(.*?)";
    const skipped = label === "target_cpu" ? "(?: success=\\d)?" : "";
    return `${skipped}${separator}${label}=${isText(type) ? text : number}`;
  });
  return new RegExp(`^${parts.join("")}`);
}

const SHORT_TASK = String.raw`(.*?):(\d{1,9}) \[(-?\d{1,9})\]`;
const SHORT_PATTERNS = new Map([
  [Kind.Switch, new RegExp(String.raw`^${SHORT_TASK} (\S+) ==> ${SHORT_TASK}`)],
  [Kind.Wakeup, new RegExp(String.raw`^${SHORT_TASK}.* CPU:(\d{1,9})`)],
]);

const SCHEDULE_KINDS = EVENT_KINDS.filter(({ system }) => system !== "timer" && system !== "ipi");
const KINDS_BY_NAME = new Map(SCHEDULE_KINDS.map((kind) => [kind.name, kind]));
const PATTERNS = new Map(SCHEDULE_KINDS.map((kind) => [kind, labelledPattern(kind)]));

export function parseLine(line: string): ParsedLine | undefined {
  const match = LINE.exec(line);
  if (!match) return undefined;
  return {
    pid: Number(match[1]),
    cpu: Number(match[2]),
    seconds: Number(match[3]),
    fractionNs: Number(match[4]) * 10 ** (9 - match[4].length),
    kind: KINDS_BY_NAME.get(match[5]) ?? ALIASES.get(match[5]),
    fields: match[6],
  };
}

/** Letters that we do not know, such as trace-cmd's W, are all kinds of sleep. */
function parseState(letters: string): number {
  const key = letters === "R+" ? letters : letters[0];
  return TaskState[key as keyof typeof TaskState] ?? TaskState.S;
}

/** Fills in the event's kind and fields. Returns whether the text has them. */
export function parseFields(kind: EventKind, text: string, event: TraceEvent): boolean {
  const match = PATTERNS.get(kind)?.exec(text) ?? SHORT_PATTERNS.get(kind)?.exec(text);
  if (!match) return false;
  event.kind = kind;
  for (let index = 0; index < kind.fields.length; index++) {
    const { type } = kind.fields[index];
    const value = match[index + 1];
    if (isText(type)) event.texts[index] = value;
    else event.numbers[index] = type === "state" ? parseState(value) : Number(value);
  }
  return true;
}
