import { nearestName, wordsOf } from "../../../kernel/abi/spelling.ts";
import { InputError } from "../../base/errors.ts";
import { lineFinder, printable, quote } from "../../base/text.ts";
import type { WrittenSettings, WrittenTask } from "./schema.ts";

/** Such as "tasks.csv:7". */
export type Place = string;

export interface Field {
  readonly key: string;
  readonly value: unknown;
  readonly place: Place;
}

export interface Section {
  readonly fields: readonly Field[];
  readonly place: Place;
}

export interface Draft {
  /** Every top-level key but `tasks`. */
  readonly settings: Section;
  readonly tasks: readonly Section[];
  readonly warnings?: readonly string[];
}

export type Path = readonly (string | number)[];

/** Plain data, as JSON and YAML give it. */
export interface Parsed {
  readonly data: unknown;
  placeOf(path: Path): Place;
}

/** Of JSON, YAML and XML. A task set needs 4 levels. */
export const MAX_DEPTH = 32;
/** Of one task, or columns of a table. */
export const MAX_KEYS = 200;

export function fail(place: Place, problem: string): never {
  throw new InputError(printable(`${place}: ${problem}`));
}

/** Gives the place of an offset into the text. */
export function placesIn(text: string, file: string): (offset: number) => Place {
  const lineAt = lineFinder(text);
  return (offset) => `${file}:${lineAt(offset)}`;
}

export function isRecord(value: unknown): value is Record<string, unknown> {
  return typeof value === "object" && value !== null && !Array.isArray(value);
}

/** From `{ tasks: [...] }`, from `{ tasks: { name: {...} } }`, or from a bare list of tasks. */
export function draftOf({ data, placeOf }: Parsed): Draft {
  const sectionOf = (record: Record<string, unknown>, path: Path): Section => {
    const entries = Object.entries(record);
    if (entries.length > MAX_KEYS) fail(placeOf(path), `there are more than ${MAX_KEYS} keys here`);
    const fields = entries.map(([key, value]) => ({ key, value, place: placeOf([...path, key]) }));
    return { place: placeOf(path), fields };
  };
  const tasksOf = (tasks: unknown, path: Path): Section[] => {
    if (!Array.isArray(tasks) && !isRecord(tasks)) {
      fail(
        placeOf(path),
        `expected a list of tasks, like [{ "C": 40, "T": 250 }], not ${quote(tasks)}`,
      );
    }
    const entries = Array.isArray(tasks) ? [...tasks.entries()] : Object.entries(tasks);
    return entries.map(([key, task]) => {
      const place = placeOf([...path, key]);
      if (!isRecord(task))
        fail(place, `expected a task, like { "C": 40, "T": 250 }, not ${quote(task)}`);
      const { fields } = sectionOf(task, [...path, key]);
      const named = typeof key === "string" ? [{ key: "name", value: key, place }] : [];
      return { place, fields: [...named, ...fields] };
    });
  };
  if (!isRecord(data)) return { settings: sectionOf({}, []), tasks: tasksOf(data, []) };
  const { fields, place } = sectionOf(data, []);
  const list = fields.find(({ key }) => key.trim().toLowerCase() === "tasks");
  return {
    settings: { place, fields: fields.filter((field) => field !== list) },
    tasks: list ? tasksOf(list.value ?? [], [list.key]) : [],
  };
}

/** Where a value starts in a document's text, and where each of its keys or items does. */
export class Outline {
  readonly #members = new Map<string | number, Outline>();
  readonly #place: Place;

  constructor(place: Place) {
    this.#place = place;
  }

  /** Gives the new member's outline. */
  add(key: string | number, place: Place): Outline {
    if (this.#members.has(key)) fail(place, `${quote(key)} is given twice; remove one`);
    const member = new Outline(place);
    this.#members.set(key, member);
    return member;
  }

  /** Follows the path as far as it goes: what a YAML alias brings in has the place of the alias. */
  placeOf([step, ...rest]: Path): Place {
    return this.#members.get(step)?.placeOf(rest) ?? this.#place;
  }
}

// The names that people give to a task set's keys and columns.

/** Other names, in lower case and without spaces or punctuation. */
type Aliases<Key extends string> = Readonly<Record<Key, string>>;

const TASK_ALIASES: Aliases<keyof WrittenTask> = {
  name: "task taskname thread process label",
  C: "ci wcet cost runtime budget exec exectime execution executiontime computation computationtime computetime worstcaseexecutiontime",
  T: "ti period",
  D: "di deadline relativedeadline reldeadline",
  offset: "phase release releasetime arrival arrivaltime start starttime",
  demand: "",
  jitter: "j releasejitter",
  sporadic: "",
  cpus: "cpu cpuid affinity cpuaffinity cpulist core cores processor processors",
  policy: "sched scheduler schedpolicy schedulingpolicy",
  priority: "prio pri rtprio",
  nice: "niceness",
  rtmon: "",
};

const SETTING_ALIASES: Aliases<keyof WrittenSettings> = {
  $schema: "",
  version: "",
  cpus: "cores processors",
  linux: "",
  duration: "",
  speeds: "",
  isolated: "isolate isolcpus",
  sysctl: "sysctls",
};

/** Minutes, hours and days are left out: "Deadline (D)" names no unit. */
const UNITS = vocabularyOf({
  ns: "nsec nanoseconds",
  us: "μs usec μsec microseconds",
  ms: "msec millis milliseconds",
  s: "sec secs seconds",
});

export const DURATION_KEYS = ["C", "T", "D", "offset", "demand", "jitter", "sporadic", "duration"];

/** The key that each name stands for. */
export type Vocabulary = ReadonlyMap<string, string>;
export const TASK_KEYS = vocabularyOf(TASK_ALIASES);
export const SETTING_KEYS = vocabularyOf(SETTING_ALIASES);

export interface Meaning {
  readonly key: string;
  /** Of the bare numbers under it. */
  readonly unit?: string;
}

function vocabularyOf(aliases: Aliases<string>): Vocabulary {
  return new Map(
    Object.entries(aliases).flatMap(([key, names]) =>
      wordsOf(`${key} ${names}`).map((name) => [name, key]),
    ),
  );
}

/** "Period", or one key named twice, as in "Period (T)". */
function lookUp(words: readonly string[], vocabulary: Vocabulary): string | undefined {
  const twice = vocabulary.get(words.slice(0, -1).join(""));
  const isTwice = twice === vocabulary.get(words[words.length - 1]);
  return vocabulary.get(words.join("")) ?? (isTwice ? twice : undefined);
}

/** Reads "Period (ms)", "period_us", "periodMs", "T in s" and the like. */
export function meaningOf(name: string, vocabulary: Vocabulary): Meaning | undefined {
  const key = lookUp(wordsOf(name), vocabulary);
  if (key) return { key };
  const words = wordsOf(name.replace(/(?<=\p{L})([NUM]s)$/u, " $1"));
  const unit = UNITS.get(words.pop() ?? "");
  const timed = lookUp(words.at(-1) === "in" ? words.slice(0, -1) : words, vocabulary);
  return unit && timed && DURATION_KEYS.includes(timed) ? { key: timed, unit } : undefined;
}

export function isUnit(text: string): boolean {
  return UNITS.has(wordsOf(text).join(""));
}

/** Notes, and what a spreadsheet derives from the other columns. */
export function isRemark(name: string): boolean {
  return /^\s*(#|\/\/|_?(comment|note|remark|description)s?\s*$|(u|util|utili[sz]ation)\b)/i.test(
    name,
  );
}

/** The fix for a name that is not in the vocabulary. */
export function adviseOnKey(name: string, vocabulary: Vocabulary): string {
  const extra = vocabulary === SETTING_KEYS ? ["tasks"] : [];
  const nearest = nearestName(name, [...vocabulary.keys(), ...extra]);
  const key = vocabulary.get(nearest ?? "") ?? nearest;
  const keys = `the keys are ${[...new Set(vocabulary.values())].join(", ")}`;
  const elsewhere = meaningOf(name, vocabulary === TASK_KEYS ? SETTING_KEYS : TASK_KEYS);
  // At the top, "task" and "cpu" are slips for "tasks" and "cpus".
  if (elsewhere && nearest !== `${name.toLowerCase()}s`) {
    return vocabulary === TASK_KEYS
      ? `it is a setting of the whole set, so put it beside "tasks", or give it as a flag`
      : `it belongs to a task, so put it inside one of "tasks"`;
  }
  if (nearest && key) {
    const isUnitWrong = wordsOf(name)[0] === nearest && DURATION_KEYS.includes(key);
    const meant = key.toLowerCase() === nearest ? `"${key}"` : `"${nearest}" (${key})`;
    return `did you mean ${meant}?${isUnitWrong ? " A unit in a name is ns, us, ms or s" : ""}`;
  }
  return vocabulary === SETTING_KEYS
    ? `${keys}, tasks`
    : `${keys}; a name that starts with # is skipped`;
}
