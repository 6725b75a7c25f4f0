// rt-app's dialect of JSON: comments, trailing commas, repeated keys, and keys without a value.
import { createScanner } from "jsonc-parser";
import { InputError } from "../../base/errors.ts";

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

class Parser {
  readonly #text: string;
  readonly #file: string;
  readonly #scanner: ReturnType<typeof createScanner>;
  /** As written. Empty at the end of the file. */
  #token = "";

  constructor(text: string, file: string) {
    this.#text = text;
    this.#file = file;
    this.#scanner = createScanner(text, false);
    this.#advance();
  }

  get #line(): number {
    return this.#scanner.getTokenStartLine() + 1;
  }

  #fail(problem: string): never {
    throw new InputError(`${this.#file}:${this.#line}: ${problem}`);
  }

  #expected(what: string): never {
    const found = this.#token === "" ? "the file ends" : `found ${this.#token.slice(0, 40)}`;
    this.#fail(`expected ${what}, but ${found}`);
  }

  #advance(): void {
    do {
      this.#scanner.scan();
      const problem = SCAN_PROBLEMS[this.#scanner.getTokenError()];
      if (problem) this.#fail(problem);
      this.#token = this.#text.slice(this.#scanner.getTokenOffset(), this.#scanner.getPosition());
    } while (/^(\s+$|\/[/*])/.test(this.#token));
  }

  #accept(token: string): boolean {
    if (this.#token !== token) return false;
    this.#advance();
    return true;
  }

  #eachItem(closer: string, parseItem: () => void): void {
    while (!this.#accept(closer)) {
      parseItem();
      if (!this.#accept(",") && this.#token !== closer) this.#expected(`a comma or ${closer}`);
    }
  }

  #pair(depth: number): Pair {
    if (!this.#token.startsWith('"')) this.#expected("a key in double quotes, or }");
    const [key, line] = [this.#scanner.getTokenValue(), this.#line];
    this.#advance();
    if (this.#accept(":")) return { key, value: this.#value(depth), line };
    if (this.#token !== "," && this.#token !== "}") this.#expected("a colon after the key");
    return { key, value: undefined, line };
  }

  #scalar(): Value {
    let value = WORDS.get(this.#token);
    if (this.#token.startsWith('"')) value = this.#scanner.getTokenValue();
    else if (/^-?\d/.test(this.#token)) value = Number(this.#token);
    if (value === undefined) this.#expected("a number, a string in double quotes, { or [");
    this.#advance();
    return value;
  }

  #value(depth: number): Value {
    if (depth > MAX_DEPTH) this.#fail(`values are nested deeper than the limit of ${MAX_DEPTH}`);
    if (this.#accept("{")) {
      const members = new Members();
      this.#eachItem("}", () => members.pairs.push(this.#pair(depth + 1)));
      return members;
    }
    if (!this.#accept("[")) return this.#scalar();
    const items: Value[] = [];
    this.#eachItem("]", () => items.push(this.#value(depth + 1)));
    return items;
  }

  document(): Pair {
    const line = this.#line;
    const value = this.#value(0);
    if (this.#token !== "") this.#expected("the end of the file");
    return { key: "", value, line };
  }
}

/** The whole text, as the value of a pair without a key. */
export function parseDocument(text: string, file: string): Pair {
  return new Parser(text, file).document();
}
