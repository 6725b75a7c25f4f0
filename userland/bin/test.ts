// test and [: comparisons of strings and whole numbers, and whether files exist.
import type { Operation } from "../call.ts";
import { isFile, listFolder } from "./files.ts";
import { CommandError, defineCommand } from "./getopt.ts";

const BAD_EXPRESSION = 2;
const USAGE = `test EXPRESSION, or [ EXPRESSION ]

  A = B   A != B   -z A   -n A          strings
  A -eq B, and -ne -lt -le -gt -ge      whole numbers
  -e FILE, -f FILE, -d FOLDER           it exists
  ! E     E -a E   E -o E   ( E )`;

function integer(text: string): bigint {
  if (/^\s*[+-]?\d+\s*$/.test(text)) return BigInt(text);
  throw new CommandError(`${text}: integer expression expected`, BAD_EXPRESSION);
}

const COMPARISONS = new Map<string, (left: string, right: string) => boolean>([
  ["=", (left, right) => left === right],
  ["==", (left, right) => left === right],
  ["!=", (left, right) => left !== right],
  ["<", (left, right) => left < right],
  [">", (left, right) => left > right],
  ["-eq", (left, right) => integer(left) === integer(right)],
  ["-ne", (left, right) => integer(left) !== integer(right)],
  ["-lt", (left, right) => integer(left) < integer(right)],
  ["-le", (left, right) => integer(left) <= integer(right)],
  ["-gt", (left, right) => integer(left) > integer(right)],
  ["-ge", (left, right) => integer(left) >= integer(right)],
]);

function* unary(operator: string, operand: string): Operation<boolean> {
  if (operator === "-z" || operator === "-n") return (operand === "") === (operator === "-z");
  if (operator === "-f") return yield* isFile(operand);
  if (operator === "-d") return (yield* listFolder(operand)) !== undefined;
  if (operator === "-e") return (yield* unary("-f", operand)) || (yield* unary("-d", operand));
  throw new CommandError(`${operator}: unary operator expected`, BAD_EXPRESSION);
}

/** The index of the last such operator outside parentheses, or -1. */
function findOperator(args: readonly string[], operator: string): number {
  let depth = 0;
  return args.findLastIndex((arg, index) => {
    depth += Number(arg === ")") - Number(arg === "(");
    return depth === 0 && arg === operator && index > 0 && index < args.length - 1;
  });
}

function* holds(args: readonly string[]): Operation<boolean> {
  if (args.length < 2) return Boolean(args[0]);
  const compare = args.length === 3 ? COMPARISONS.get(args[1]) : undefined;
  if (compare) return compare(args[0], args[2]);
  for (const operator of ["-o", "-a"]) {
    const index = findOperator(args, operator);
    if (index < 0) continue;
    const sides = [yield* holds(args.slice(0, index)), yield* holds(args.slice(index + 1))];
    return operator === "-o" ? sides.includes(true) : !sides.includes(false);
  }
  if (args[0] === "!") return !(yield* holds(args.slice(1)));
  if (args.length === 2) return yield* unary(args[0], args[1]);
  if (args[0] === "(" && args.at(-1) === ")") return yield* holds(args.slice(1, -1));
  const problem = args.length === 3 ? `${args[1]}: binary operator expected` : "too many arguments";
  throw new CommandError(problem, BAD_EXPRESSION);
}

export const test = defineCommand({
  summary: "compare strings or numbers",
  usage: USAGE,
  *main(args: string[]): Operation<number> {
    return (yield* holds(args)) ? 0 : 1;
  },
});

export const bracket = defineCommand({
  name: "[",
  summary: "test, with a ] at its end",
  usage: USAGE,
  *main(args: string[]): Operation<number> {
    if (args.at(-1) !== "]") throw new CommandError("missing `]'", BAD_EXPRESSION);
    return (yield* holds(args.slice(0, -1))) ? 0 : 1;
  },
});
