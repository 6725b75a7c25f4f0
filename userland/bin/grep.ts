// grep, and POSIX regular expressions as JavaScript's.

import type { Operation } from "../call.ts";
import { printLines, readInputs, splitLines } from "./files.ts";
import {
  CommandError,
  type CommandLine,
  defineCommand,
  getopt,
  integerArgument,
  UsageError,
} from "./getopt.ts";

export type Dialect = "basic" | "extended" | "fixed";

/** The status of any error; 1 means that nothing matched. */
const TROUBLE = 2;
const CLASSES: Readonly<Record<string, string>> = {
  alnum: "A-Za-z0-9",
  alpha: "A-Za-z",
  blank: " \\t",
  digit: "0-9",
  lower: "a-z",
  space: "\\s",
  upper: "A-Z",
  xdigit: "0-9A-Fa-f",
};
/** A bracket expression, an escape, or an operator that a basic pattern has to escape. */
const TOKEN = /\[\^?\]?(?:\[:\w+:\]|[^\]])*\]|\\.|[+?|(){}]/g;

function translateToken(token: string, dialect: Dialect): string {
  if (token.startsWith("[")) {
    return token
      .replaceAll("\\", "\\\\")
      .replace(/^(\[\^?)\]/, "$1\\]")
      .replace(/\[:(\w+):\]/g, (all, name) => (Object.hasOwn(CLASSES, name) ? CLASSES[name] : all));
  }
  if (token === "\\<" || token === "\\>") return "\\b";
  if (dialect === "extended" || !/[+?|(){}]$/.test(token)) return token;
  return token.length === 1 ? `\\${token}` : token[1];
}

export function translatePattern(pattern: string, dialect: Dialect): string {
  if (dialect === "fixed") return pattern.replace(/[^\w\s]/g, "\\$&");
  return pattern.replace(TOKEN, (token) => translateToken(token, dialect));
}

export function compilePattern(source: string, flags = ""): RegExp {
  try {
    return new RegExp(source, flags);
  } catch (error) {
    throw new CommandError((error as Error).message, TROUBLE);
  }
}

const USAGE = `grep [OPTION...] PATTERN [FILE...]

  -E extended   -F fixed text   -e PATTERN (repeatable)   -i any case   -w whole words
  -v lines that do not match    -o only the matches       -n with line numbers
  -c only count                 -q print nothing          -A N, -B N, -C N lines around`;

const OPTIONS = {
  "extended-regexp": "E",
  "fixed-strings": "F",
  regexp: "e:",
  "ignore-case": "i",
  "word-regexp": "w",
  "invert-match": "v",
  "only-matching": "o",
  "line-number": "n",
  count: "c",
  quiet: "q",
  "after-context": "A:",
  "before-context": "B:",
  context: "C:",
};
type Line = CommandLine<keyof typeof OPTIONS>;
type Options = Line["options"];

/** Takes the pattern off the operands, unless -e gave it. */
function takePattern({ options, given, operands }: Line): RegExp {
  const patterns = given.filter(([name]) => name === "regexp").map(([, value]) => value);
  if (patterns.length === 0) patterns.push(...operands.splice(0, 1));
  if (patterns.length === 0) throw new UsageError("a pattern is required", TROUBLE);
  const plain = "fixed-strings" in options ? "fixed" : "basic";
  const dialect = "extended-regexp" in options ? "extended" : plain;
  const source = patterns.map((pattern) => translatePattern(pattern, dialect)).join("|");
  return compilePattern(
    "word-regexp" in options ? `(?<!\\w)(?:${source})(?!\\w)` : source,
    "ignore-case" in options ? "gi" : "g",
  );
}

/** The indexes of the lines to show, in order. */
function withContext(hits: Set<number>, lineCount: number, options: Options): number[] {
  const [before, after] = [options["before-context"], options["after-context"]].map((count) =>
    integerArgument(count ?? options.context ?? "0", "context length"),
  );
  const shown: number[] = [];
  for (const hit of hits) {
    const first = Math.max(hit - before, (shown.at(-1) ?? -1) + 1);
    for (let index = first; index <= hit + after && index < lineCount; index++) shown.push(index);
  }
  return shown;
}

function search(
  text: string,
  pattern: RegExp,
  options: Options,
  path: string[],
): { hits: number; output: string[] } {
  const lines = splitLines(text).map((line) => line.replace(/\n$/, ""));
  const isHit = (index: number): boolean =>
    lines[index].search(pattern) >= 0 !== "invert-match" in options;
  const hits = new Set([...lines.keys()].filter(isHit));
  if ("count" in options) return { hits: hits.size, output: [[...path, hits.size].join(":")] };
  const hasContext = Object.keys(options).some((name) => name.endsWith("context"));
  const output = withContext(hits, lines.length, options).flatMap((index, rank, shown) => {
    const label = [...path, ...("line-number" in options ? [index + 1] : [])];
    const matches = (): string[] => lines[index].match(pattern)?.filter(Boolean) ?? [];
    const texts = "only-matching" in options ? matches() : [lines[index]];
    const gap = hasContext && index > shown[rank - 1] + 1 ? ["--"] : [];
    return [...gap, ...texts.map((found) => [...label, found].join(hits.has(index) ? ":" : "-"))];
  });
  return { hits: hits.size, output };
}

function* main(args: string[]): Operation<number> {
  const line = getopt(args, OPTIONS);
  const pattern = takePattern(line);
  const { options, operands } = line;
  const { inputs, hasFailed } = yield* readInputs("grep", operands);
  let status = 1;
  for (const { path, text } of inputs) {
    const { hits, output } = search(text, pattern, options, operands.length > 1 ? [path] : []);
    if (hits > 0) status = 0;
    if (!("quiet" in options)) yield* printLines(output);
  }
  return hasFailed ? TROUBLE : status;
}

export const grep = defineCommand({
  summary: "print the lines that match a pattern",
  usage: USAGE,
  main,
});
