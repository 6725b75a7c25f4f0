// rt-app's dialect of JSON: comments, trailing commas, repeated keys, and keys without a value.
import { createScanner } from "jsonc-parser";
import { nearestName } from "../../../kernel/abi/spelling.ts";
import { MAX_TIME_NS } from "../../../machine/limits.ts";
import { InputError } from "../../base/errors.ts";
import { quote } from "../../base/text.ts";

const MAX_DEPTH = 32;

export type Value = string | number | boolean | null | Value[] | Members;

export interface Pair {
  readonly key: string;
  /** A bare key has none. */
  readonly value: Value | undefined;
  readonly line: number;
}

/** An object, with its pairs in the order written. */
export class Members {
  readonly pairs: Pair[] = [];
}

const WORDS = new Map<string, Value>([
  ["true", true],
  ["false", false],
  ["null", null],
]);

/** The scanner's `ScanError`s. Its enums are `const`, so they cannot be imported. */
const SCAN_PROBLEMS = [
  "",
  "a comment is never closed; add */",
  'a string is never closed; add " before the end of the line',
  "a number is cut short; add its last digits",
  "a \\u escape needs four hexadecimal digits",
  "a string has an unknown escape; write \\\\ for a backslash",
  "a string has a control character; remove it",
];

/** The whole text, as the value of a pair without a key. */
export function parseDocument(text: string, file: string): Pair {
  const scanner = createScanner(text, false);
  /** As written. Empty at the end of the file. */
  let token = "";
  const currentLine = (): number => scanner.getTokenStartLine() + 1;

  function fail(problem: string): never {
    throw new InputError(`${file}:${currentLine()}: ${problem}`);
  }

  function expected(what: string): never {
    const found = token === "" ? "the file ends" : `found ${token.slice(0, 40)}`;
    fail(`expected ${what}, but ${found}`);
  }

  function advance(): void {
    do {
      scanner.scan();
      const problem = SCAN_PROBLEMS[scanner.getTokenError()];
      if (problem) fail(problem);
      token = text.slice(scanner.getTokenOffset(), scanner.getPosition());
    } while (/^(\s+$|\/[/*])/.test(token));
  }

  function accept(wanted: string): boolean {
    if (token !== wanted) return false;
    advance();
    return true;
  }

  function eachItem(closer: string, parseItem: () => void): void {
    while (!accept(closer)) {
      parseItem();
      if (!accept(",") && token !== closer) expected(`a comma or ${closer}`);
    }
  }

  function parsePair(depth: number): Pair {
    if (!token.startsWith('"')) expected("a key in double quotes, or }");
    const [key, line] = [scanner.getTokenValue(), currentLine()];
    advance();
    if (accept(":")) return { key, value: parseValue(depth), line };
    if (token !== "," && token !== "}") expected("a colon after the key");
    return { key, value: undefined, line };
  }

  function parseScalar(): Value {
    let value = WORDS.get(token);
    if (token.startsWith('"')) value = scanner.getTokenValue();
    else if (/^-?\d/.test(token)) value = Number(token);
    if (value === undefined) expected("a number, a string in double quotes, { or [");
    advance();
    return value;
  }

  function parseValue(depth: number): Value {
    if (depth > MAX_DEPTH) fail(`values are nested deeper than the limit of ${MAX_DEPTH}`);
    if (accept("{")) {
      const members = new Members();
      eachItem("}", () => members.pairs.push(parsePair(depth + 1)));
      return members;
    }
    if (!accept("[")) return parseScalar();
    const items: Value[] = [];
    eachItem("]", () => items.push(parseValue(depth + 1)));
    return items;
  }

  advance();
  const line = currentLine();
  const value = parseValue(0);
  if (token !== "") expected("the end of the file");
  return { key: "", value, line };
}

export const MAX_NAME_LENGTH = 200;

/** What all the fields of a file share. */
export interface Reading {
  readonly file: string;
  /** The first of each kind, by kind. */
  readonly warnings: Map<string, string>;
}

/** Offers the nearest of the known words, if one is near. */
export function suggestion(word: string, known: readonly string[]): string {
  const nearest = nearestName(word, known, () => 2);
  return nearest === undefined ? "" : `; did you mean ${quote(nearest)}?`;
}

export class Field {
  readonly key: string;
  readonly #pair: Pair;
  readonly #reading: Reading;
  /** Such as `task "a"`, `phase "b"`, `"run"`. */
  readonly #path: readonly string[];

  constructor(pair: Pair, reading: Reading, path: readonly string[] = []) {
    this.key = pair.key;
    this.#pair = pair;
    this.#reading = reading;
    this.#path = path;
  }

  #describe(problem: string): string {
    const place = `${this.#reading.file}:${this.#pair.line}`;
    return [place, this.#path.join(", "), problem].filter(Boolean).join(": ");
  }

  fail(problem: string): never {
    throw new InputError(this.#describe(problem));
  }

  /** The same problem with the same key is reported once. */
  warn(problem: string, kind = this.key): void {
    const { warnings } = this.#reading;
    if (!warnings.has(kind + problem)) warnings.set(kind + problem, this.#describe(problem));
  }

  #expected(what: string, advice = ""): never {
    const { value } = this.#pair;
    let found = typeof value === "string" ? quote(value) : String(value);
    if (value === undefined) found = "nothing";
    if (value instanceof Members) found = "an object";
    if (Array.isArray(value)) found = value.length > 0 ? "a list" : "an empty list";
    this.fail(`must be ${what}, not ${found}${advice && `; ${advice}`}`);
  }

  #pairs(what: string): Pair[] {
    const { value } = this.#pair;
    return value instanceof Members ? value.pairs : this.#expected(what);
  }

  /** The keys of an object. */
  members(what = "an object in { }"): Field[] {
    return this.#pairs(what).map(
      (pair) => new Field(pair, this.#reading, [...this.#path, quote(pair.key)]),
    );
  }

  /** Like `members`, where each key names a `noun`. */
  namedMembers(noun: string): Field[] {
    const outer = this.#path.slice(0, -1);
    return this.#pairs(`an object with a key for each ${noun}`).map(
      (pair) => new Field(pair, this.#reading, [...outer, `${noun} ${quote(pair.key)}`]),
    );
  }

  items(what: string): Field[] {
    const { value } = this.#pair;
    if (!Array.isArray(value) || value.length === 0) this.#expected(what);
    return value.map(
      (item) => new Field({ ...this.#pair, value: item }, this.#reading, this.#path),
    );
  }

  get isNumber(): boolean {
    return typeof this.#pair.value === "number";
  }

  get isBare(): boolean {
    return this.#pair.value === undefined;
  }

  integer(min: number, max: number, advice = ""): number {
    const { value } = this.#pair;
    if (typeof value === "number" && Number.isInteger(value) && value >= min && value <= max)
      return value;
    this.#expected(`a whole number from ${min} to ${max}`, advice);
  }

  /** Reads microseconds, and gives nanoseconds. */
  durationNs(): number {
    return this.integer(0, MAX_TIME_NS / 1e3, "the unit is microseconds") * 1e3;
  }

  boolean(): boolean {
    const { value } = this.#pair;
    return typeof value === "boolean" ? value : this.#expected("true or false");
  }

  name(): string {
    const { value } = this.#pair;
    if (typeof value === "string" && value.length <= MAX_NAME_LENGTH) return value;
    this.#expected(`a name in double quotes, of up to ${MAX_NAME_LENGTH} characters`);
  }

  oneOf<Word extends string>(words: readonly Word[]): Word {
    return (
      words.find((word) => word === this.#pair.value) ??
      this.#expected(`one of ${words.join(", ")}`)
    );
  }
}

export type Settings = ReadonlyMap<string, Field>;

/** The fields with these keys. As in rt-app, others are ignored; `also` are known elsewhere. */
export function settingsOf(
  fields: readonly Field[],
  keys: readonly string[],
  also: readonly string[] = [],
): Settings {
  const settings = new Map<string, Field>();
  for (const field of fields) {
    if (settings.has(field.key)) field.warn("is given twice; the last one counts");
    if (keys.includes(field.key)) settings.set(field.key, field);
    else
      field.warn(`is not a key here, and is ignored${suggestion(field.key, [...keys, ...also])}`);
  }
  return settings;
}
