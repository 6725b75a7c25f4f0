// One task, or the settings, checked against the schema key by key.
import type * as z from "zod/mini";
import { MAX_CPUS } from "../../../machine/limits.ts";
import { parseDuration } from "../../base/duration.ts";
import { printable, quote } from "../../base/text.ts";
import { type Field, fail, isRecord, type Section } from "./draft.ts";
import {
  adviseOnKey,
  DURATION_KEYS,
  isRemark,
  type Meaning,
  meaningOf,
  TASK_KEYS,
  type Vocabulary,
} from "./keys.ts";
import { POLICIES } from "./model.ts";
import { help } from "./schema.ts";

export class CheckedSection<Values> {
  readonly #section: Section;
  readonly #fields = new Map<string, Field>();
  readonly #values: Record<string, unknown> = {};

  private constructor(section: Section) {
    this.#section = section;
  }

  /** Throws an `InputError` for the first mistake. */
  static async of<Schema extends z.ZodMiniObject>(
    section: Section,
    schema: Schema,
    vocabulary: Vocabulary,
  ): Promise<CheckedSection<z.infer<Schema>>> {
    const checked = new CheckedSection<z.infer<Schema>>(section);
    const unknown = section.fields.filter((field) => !checked.#add(field, vocabulary));
    for (const { key, place } of unknown) {
      fail(
        place,
        `${checked.#owner}unknown key ${quote(key)}; ${await adviseOnKey(key, vocabulary)}`,
      );
    }
    const key = schema.safeParse(checked.#values).error?.issues[0].path[0];
    if (typeof key === "string") await checked.#refuse(key, help.get(schema.shape[key])?.takes);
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

  async #refuse(key: string, takes: string | undefined): Promise<never> {
    const field = this.#fields.get(key);
    if (!field) this.fail(key, `${key} is missing; give it ${takes}`);
    const { nearestName } = await import("../../base/spelling.ts");
    const meant = key === "policy" && nearestName(String(this.#values.policy), POLICIES);
    const advice = meant ? `; did you mean "${meant}"?` : "";
    this.fail(key, `${field.key.trim()} takes ${takes}, not ${quote(field.value)}${advice}`);
  }

  /** Refuses the section, at the line of this key if it has one. */
  fail(key: string, problem: string): never {
    fail((this.#fields.get(key) ?? this.#section).place, this.#owner + problem);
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
  if (key === "name") return typeof value === "object" ? value : String(value).trim();
  if (key === "policy") return asPolicy(value);
  if (key === "rtmon") return asBoolean(value);
  if (key === "sysctl") return asSysctls(value);
  return Array.isArray(value) ? value.map(asNumber) : asNumber(value);
}
