import { InputError } from "../../base/errors.ts";
import { lineFinder, printable, quote } from "../../base/text.ts";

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

// Where each key and item of a document starts in its text.

export type Outline = Map<string | number, { readonly offset: number; readonly members: Outline }>;

/** Follows the path as far as it goes: what a YAML alias brings in has the place of the alias. */
export function offsetIn(outline: Outline, [step, ...rest]: Path, otherwise = 0): number {
  const entry = outline.get(step);
  return entry ? offsetIn(entry.members, rest, entry.offset) : otherwise;
}
