// Parses a line of a text trace: tracefs's, ours, or that of `trace-cmd report`.
import {
  ALIASES,
  EVENT_KINDS,
  type EventKind,
  isText,
  Kind,
  TaskState,
  type TraceEvent,
} from "../events.ts";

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
