// From a draft to a task set that a machine can run: each key is checked, and then the whole.

import type * as z from "zod/mini";
import { RTMON_MAX_MS } from "../../../kernel/abi/rtmon.ts";
import { nearestName } from "../../../kernel/abi/spelling.ts";
import { MAX_CPUS, MAX_TIME_NS } from "../../../machine/limits.ts";
import { formatCpuList } from "../../../userland/lib/cpu-list.ts";
import { formatDuration, parseDuration } from "../../base/duration.ts";
import { plural, printable, quote } from "../../base/text.ts";
import { DEFAULT_CPUS } from "../../run/options.ts";
import type { LoadContext } from "../workload.ts";
import {
  adviseOnKey,
  type Draft,
  DURATION_KEYS,
  type Field,
  fail,
  isRecord,
  isRemark,
  type Meaning,
  meaningOf,
  SETTING_KEYS,
  type Section,
  TASK_KEYS,
  type Vocabulary,
} from "./draft.ts";
import {
  allowedCpus,
  hasFixedPriority,
  POLICIES,
  type Prioritized,
  sharedCpus,
  type Task,
  type TaskSet,
  withDefaultPriorities,
} from "./model.ts";
import {
  FORMAT_VERSION,
  help,
  MAX_TASK_COUNT,
  settingsSchema,
  taskSchema,
  type WrittenSettings,
  type WrittenTask,
} from "./schema.ts";

class CheckedSection<Values> {
  readonly #section: Section;
  readonly #fields = new Map<string, Field>();
  readonly #values: Record<string, unknown> = {};

  private constructor(section: Section) {
    this.#section = section;
  }

  /** Throws an `InputError` for the first mistake. */
  static of<Schema extends z.ZodMiniObject>(
    section: Section,
    schema: Schema,
    vocabulary: Vocabulary,
  ): CheckedSection<z.infer<Schema>> {
    const checked = new CheckedSection<z.infer<Schema>>(section);
    const unknown = section.fields.filter((field) => !checked.#add(field, vocabulary));
    for (const { key, place } of unknown) {
      fail(place, `${checked.#owner}unknown key ${quote(key)}; ${adviseOnKey(key, vocabulary)}`);
    }
    const key = schema.safeParse(checked.#values).error?.issues[0].path[0];
    if (typeof key === "string") checked.#refuse(key, help.get(schema.shape[key])?.takes);
    return checked;
  }

  get values(): Values {
    return this.#values as Values;
  }

  get #owner(): string {
    return typeof this.#values.name === "string" ? `task ${quote(this.#values.name)}: ` : "";
  }

  /** False if the key is unknown. */
  #add(field: Field, vocabulary: Vocabulary): boolean {
    if (isRemark(field.key)) return true;
    const meaning = meaningOf(field.key, vocabulary);
    if (!meaning) return false;
    if (isBlank(field.value, meaning.key)) return true;
    const earlier = this.#fields.get(meaning.key);
    if (earlier) {
      fail(
        field.place,
        `${quote(earlier.key)} and ${quote(field.key)} both give ${meaning.key}; remove one`,
      );
    }
    this.#fields.set(meaning.key, field);
    this.#values[meaning.key] = respell(field.value, meaning, vocabulary === TASK_KEYS);
    return true;
  }

  #refuse(key: string, takes: string | undefined): never {
    const field = this.#fields.get(key);
    if (!field) this.fail(key, `${key} is missing; give it ${takes}`);
    const meant = key === "policy" && nearestName(String(this.#values.policy), POLICIES);
    const advice = meant ? `; did you mean "${meant}"?` : "";
    this.fail(key, `${field.key.trim()} takes ${takes}, not ${quote(field.value)}${advice}`);
  }

  /** Refuses the section, at the line of this key if it has one. */
  fail(key: string, problem: string): never {
    fail((this.#fields.get(key) ?? this.#section).place, this.#owner + problem);
  }

  /** Refuses the section for the first key that has a problem. */
  check(problems: Readonly<Record<string, string | false>>): void {
    for (const [key, problem] of Object.entries(problems)) if (problem) this.fail(key, problem);
  }

  /** `value` is the key's, or a part of it. */
  nanoseconds(key: string, value: string | number, leastNs: 0 | 1): number {
    const { place } = this.#fields.get(key) ?? this.#section;
    const durationNs = parseDuration(value, printable(`${place}: ${this.#owner}${key}`));
    if (durationNs < leastNs) this.fail(key, `${key} must be at least 1 ns, not ${value}`);
    return durationNs;
  }
}

// From the ways that people write a value to the one that the schema takes. What cannot be read is
// passed on as it is, for the schema to refuse.

const NUMBER = /^[+-]?(\d+(\.\d*)?|\.\d+)(e[+-]?\d+)?$/i;
const NOTHING = /^(|-|–|—|~|null|none|n\/?a|nan)$/i;
const BRACKETED = /^[[({](.*)[\])}]$/s;

const POLICY_ALIASES = new Map([
  ["normal", "other"],
  ["edf", "deadline"],
  ["round_robin", "rr"],
]);

/** An empty cell, or what people put in one. Any text can be a name. */
export function isBlank(value: unknown, key?: string): boolean {
  if (typeof value !== "string") return value === undefined || value === null;
  return key === "name" ? value.trim() === "" : NOTHING.test(value.trim());
}

function asNumber(value: unknown): unknown {
  return typeof value === "string" && NUMBER.test(value.trim()) ? Number(value) : value;
}

function asBoolean(value: unknown): unknown {
  const text = typeof value === "object" ? "" : String(value).trim();
  if (/^(true|yes|y|on|1|x)$/i.test(text)) return true;
  return /^(false|no|n|off|0)$/i.test(text) ? false : value;
}

function asDuration(value: unknown, unit: string | undefined): unknown {
  const number = asNumber(value);
  if (typeof number === "number") return unit && number >= 0 ? `${number}${unit}` : number;
  if (typeof value !== "string") return value;
  return value
    .trim()
    .toLowerCase()
    .replace(/(?<=[\d\s][numµμ]?)sec(ond)?s?$/, "s");
}

/** Also "2-5", "2..5 ms" and "[2, 5]". A unit at the end serves both. */
function asDemand(value: unknown, unit: string | undefined): unknown {
  if (Array.isArray(value)) return value.map((item) => asDuration(item, unit));
  if (typeof value !== "string") return asDuration(value, unit);
  const ends =
    BRACKETED.exec(value.trim())?.[1].split(/[,;]/) ?? value.split(/(?<![eE]|^)[-–]|\.\./);
  if (ends.length !== 2) return asDuration(value, unit);
  const lastUnit = /[numµμ]?s$/i.exec(ends[1].trim())?.[0].toLowerCase();
  return ends.map((end) => asDuration(end, lastUnit ?? unit));
}

function cpusOfMask(mask: bigint): number[] {
  return [...mask.toString(2)].reverse().flatMap((bit, cpu) => (bit === "1" ? [cpu] : []));
}

/** A number is one CPU; only 0x makes it a mask. */
function asCpus(value: unknown): unknown {
  if (typeof value === "number") return [value];
  const isList = Array.isArray(value) && value.every((item) => typeof item !== "object");
  if (typeof value !== "string" && !isList) return value;
  const text = String(value)
    .trim()
    .replace(BRACKETED, "$1")
    .replace(/\s?[-–]\s?/g, "-")
    .trim();
  if (/^(all|any|\*)$/i.test(text)) return undefined;
  if (/^0x[\da-f]{1,16}$/i.test(text)) return cpusOfMask(BigInt(text));
  const cpus = new Set<number>();
  for (const part of text.split(/[\s,;|]+/).filter(Boolean)) {
    // A table with gaps in a column of numbers is often saved with "1.0" for 1.
    const [, first, last = first] = /^(?:cpu)?(\d+)(?:\.0+|-(\d+))?$/i.exec(part) ?? [];
    if (!(Number(first) <= Number(last) && Number(last) < MAX_CPUS)) return value;
    for (let cpu = Number(first); cpu <= Number(last); cpu++) cpus.add(cpu);
  }
  return [...cpus].sort((one, other) => one - other);
}

function asPolicy(value: unknown): unknown {
  if (typeof value !== "string") return value;
  const name = value
    .trim()
    .toLowerCase()
    .replace(/[ -]/g, "_")
    .replace(/^sched_/, "");
  return POLICY_ALIASES.get(name) ?? name;
}

function asSysctls(value: unknown): unknown {
  if (!isRecord(value)) return value;
  return Object.fromEntries(Object.entries(value).map(([name, item]) => [name, asNumber(item)]));
}

export function respell(value: unknown, { key, unit }: Meaning, isTask: boolean): unknown {
  if (key === "demand") return asDemand(value, unit);
  if (DURATION_KEYS.includes(key)) return asDuration(value, unit);
  if (key === "isolated" || (key === "cpus" && isTask)) return asCpus(value);
  if (key === "name" || key === "linux")
    return typeof value === "object" ? value : String(value).trim();
  if (key === "policy") return asPolicy(value);
  if (key === "rtmon") return asBoolean(value);
  if (key === "sysctl") return asSysctls(value);
  return Array.isArray(value) ? value.map(asNumber) : asNumber(value);
}

// The rules that relate one key, or one task, to another.

const DEFAULT_DURATION_NS = 10e9;
const MIN_RUNTIME_NS = 1024;
const MAX_DEADLINE_PERIOD_NS = 3600e9;
/** What another code page, or damaged UTF-8, looks like when it is read as Windows-1252. */
const MISREAD_TEXT = /[\x80-\xff]{4}|[ÂÃ][\x80-\xbf]|[ƒ‚].[ƒ‚]/;

/** What the user has chosen outside the file, which overrides it. */
type Overrides = Pick<LoadContext, "cpus" | "linux" | "limitNs" | "speeds" | "isolated">;

type TaskSection = CheckedSection<WrittenTask>;

/** `respell` has made a list of any that it could read. */
function cpusAt(
  section: CheckedSection<unknown>,
  key: string,
  value: unknown,
): number[] | undefined {
  if (value === undefined || Array.isArray(value)) return value;
  section.fail(
    key,
    `${quote(value)} is not a list of CPUs; they go from 0 to 63, and a range goes upwards`,
  );
}

function taskOf(section: TaskSection, index: number): Task {
  const { name = `t${index}`, C, T, D = T, offset = 0, demand = C } = section.values;
  const { jitter = 0, sporadic = 0, policy = "fifo", priority = 0, nice = 0 } = section.values;
  const [least, most] = Array.isArray(demand) ? demand : [demand, demand];
  return {
    name,
    costNs: section.nanoseconds("C", C, 1),
    periodNs: section.nanoseconds("T", T, 1),
    deadlineNs: section.nanoseconds("D", D, 1),
    offsetNs: section.nanoseconds("offset", offset, 0),
    demandNs: [section.nanoseconds("demand", least, 1), section.nanoseconds("demand", most, 1)],
    jitterNs: section.nanoseconds("jitter", jitter, 0),
    sporadicNs: section.nanoseconds("sporadic", sporadic, 0),
    cpus: cpusAt(section, "cpus", section.values.cpus),
    policy,
    priority,
    nice,
    usesRtmon: section.values.rtmon ?? false,
  };
}

function checkServer(section: TaskSection, { costNs, deadlineNs, periodNs }: Task): void {
  const [cost, deadline, period] = [costNs, deadlineNs, periodNs].map(formatDuration);
  section.check({
    D:
      (costNs > deadlineNs || deadlineNs > periodNs) &&
      `the deadline policy needs C <= D <= T, but they are ${cost}, ${deadline} and ${period}`,
    C:
      costNs < MIN_RUNTIME_NS &&
      `the deadline policy needs a C of at least ${MIN_RUNTIME_NS} ns, not ${cost}`,
    T:
      periodNs > MAX_DEADLINE_PERIOD_NS &&
      `the deadline policy takes a T of at most an hour, not ${period}`,
  });
}

function checkRtmon(section: TaskSection, { costNs, periodNs, jitterNs, sporadicNs }: Task): void {
  if (
    costNs % 1e6 !== 0 ||
    periodNs % 1e6 !== 0 ||
    costNs > periodNs ||
    periodNs > RTMON_MAX_MS * 1e6
  ) {
    section.fail(
      "rtmon",
      `set_rtmon takes whole milliseconds with 1 <= C <= T <= ${RTMON_MAX_MS}, not ${formatDuration(costNs)} and ${formatDuration(periodNs)}; put a finer execution time in demand`,
    );
  }
  if (jitterNs + sporadicNs > 0) {
    section.fail(
      "rtmon",
      "rtmon's timer releases the jobs, so remove jitter and sporadic, or rtmon",
    );
  }
}

function checkTask(section: TaskSection, task: Task, cpuCount: number): void {
  const { policy, demandNs, cpus } = task;
  section.check({
    demand: demandNs[0] > demandNs[1] && "demand goes from the least to the most; swap them",
    priority:
      task.priority !== 0 &&
      !hasFixedPriority(task) &&
      `priority goes with the policies fifo and rr, not ${policy}; remove it`,
    nice:
      task.nice !== 0 &&
      policy !== "other" &&
      policy !== "batch" &&
      `nice goes with the policies other and batch, not ${policy}; remove it, or set the policy`,
  });
  if (policy === "deadline") checkServer(section, task);
  if (task.usesRtmon) checkRtmon(section, task);
  const highest = cpus?.at(-1) ?? 0;
  if (highest >= cpuCount) {
    section.fail(
      "cpus",
      `there is no CPU ${highest} on a machine of ${plural(cpuCount, "CPU")}, as they count from 0; choose another, or give --cpus ${highest + 1}`,
    );
  }
}

/** Returns the warnings. */
function checkPartitions(sections: readonly TaskSection[], taskSet: TaskSet): string[] {
  const owners: Task[] = [];
  const warnings = new Set<string>();
  const sharedCount = sharedCpus(taskSet).length;
  allowedCpus(taskSet).forEach((cpus, index) => {
    const task = taskSet.tasks[index];
    if (task.policy !== "deadline") return;
    if (cpus.length === 0) {
      sections[index].fail(
        "cpus",
        "the pinned deadline tasks leave no CPU for this one; pin it too, or add a CPU",
      );
    }
    if (!task.cpus && cpus.length < sharedCount) {
      warnings.add(
        `deadline tasks that are not pinned get the CPUs that the pinned ones leave: ${formatCpuList(cpus)}`,
      );
    }
    for (const cpu of task.cpus ?? []) {
      owners[cpu] ??= task;
      const { name, cpus: taken = [] } = owners[cpu];
      if (taken.length === cpus.length && taken.every((member, at) => member === cpus[at]))
        continue;
      sections[index].fail(
        "cpus",
        `its CPUs (${formatCpuList(cpus)}) overlap those of ${quote(name)} (${formatCpuList(taken)}); deadline tasks live in partitions, so give them the same CPUs or none in common`,
      );
    }
  });
  return [...warnings];
}

function machineOf(
  section: CheckedSection<WrittenSettings>,
  overrides: Overrides,
): Pick<TaskSet, "cpus" | "linux" | "speeds" | "isolated"> {
  const { values } = section;
  const speeds = overrides.speeds ?? values.speeds ?? [];
  const isolated = overrides.isolated ?? cpusAt(section, "isolated", values.isolated) ?? [];
  const cpus = overrides.cpus ?? values.cpus ?? DEFAULT_CPUS;
  const machine = `a machine of ${plural(cpus, "CPU")}`;
  section.check({
    speeds:
      speeds.length > cpus &&
      `there are ${speeds.length} speeds for ${machine}; give one for each CPU`,
    isolated:
      (isolated.some((cpu) => cpu >= cpus) || new Set(isolated).size === cpus) &&
      `cannot isolate CPUs ${formatCpuList(isolated)} of ${machine}; they count from 0, and one must be left`,
  });
  return { cpus, linux: overrides.linux ?? values.linux, speeds, isolated };
}

/** Long enough for two periods of every task. */
function defaultDurationNs(tasks: readonly Task[]): number {
  const endsNs = tasks.map(({ offsetNs, periodNs }) => offsetNs + 2 * periodNs);
  return Math.min(Math.max(DEFAULT_DURATION_NS, ...endsNs), MAX_TIME_NS);
}

/** Before anything else, since a newer format may have keys that this one lacks. */
function checkVersion({ settings }: Draft): void {
  for (const { key, value, place } of settings.fields) {
    const isNewer = typeof value !== "object" && Number(value) > FORMAT_VERSION;
    if (!isNewer || meaningOf(key, SETTING_KEYS)?.key !== "version") continue;
    fail(
      place,
      `this task set has version ${value}, but this rtemu reads version ${FORMAT_VERSION}; update rtemu`,
    );
  }
}

function warningsOnNames(tasks: readonly Task[]): string[] {
  const names = tasks.map(({ name }) => name).sort();
  const repeated = names.find((name, index) => name === names[index + 1]);
  const garbled = names.find((name) => MISREAD_TEXT.test(name));
  return [
    repeated && `several tasks are named ${quote(repeated)}; only their pids tell them apart`,
    garbled && `the name ${quote(garbled)} looks garbled; save the file as UTF-8`,
  ].filter((warning) => warning !== undefined);
}

/** Throws an `InputError` that names the place, the cause and the fix. */
export function resolveDraft(draft: Draft, overrides: Overrides): Prioritized {
  checkVersion(draft);
  const settings = CheckedSection.of(draft.settings, settingsSchema, SETTING_KEYS);
  const count = draft.tasks.length;
  if (count === 0)
    fail(draft.settings.place, "there are no tasks; give at least one, with its C and T");
  if (count > MAX_TASK_COUNT)
    fail(draft.settings.place, `there are ${count} tasks; the limit is ${MAX_TASK_COUNT}`);
  const machine = machineOf(settings, overrides);
  const sections: TaskSection[] = [];
  const tasks: Task[] = [];
  for (const written of draft.tasks) {
    const section = CheckedSection.of(written, taskSchema, TASK_KEYS);
    const task = taskOf(section, tasks.length);
    checkTask(section, task, machine.cpus);
    sections.push(section);
    tasks.push(task);
  }
  const { duration, sysctl: sysctls = {} } = settings.values;
  const fileNs =
    duration === undefined
      ? defaultDurationNs(tasks)
      : settings.nanoseconds("duration", duration, 1);
  const written = { ...machine, durationNs: overrides.limitNs ?? fileNs, sysctls, tasks };
  const warnings = [
    ...(draft.warnings ?? []),
    ...checkPartitions(sections, written),
    ...warningsOnNames(tasks),
  ];
  const prioritized = withDefaultPriorities(written);
  return { taskSet: prioritized.taskSet, warnings: [...warnings, ...prioritized.warnings] };
}
