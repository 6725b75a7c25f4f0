// The names that people give to a task set's keys and columns.

import { wordsOf } from "../../base/text.ts";
import type { WrittenSettings, WrittenTask } from "./schema.ts";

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
export async function adviseOnKey(name: string, vocabulary: Vocabulary): Promise<string> {
  const extra = vocabulary === SETTING_KEYS ? ["tasks"] : [];
  const { nearestName } = await import("../../base/spelling.ts");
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
