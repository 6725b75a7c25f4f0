// Commands that print their arguments: echo, printf and seq.
import { Stream } from "../../kernel/abi/syscalls.ts";
import type { Operation } from "../call.ts";
import type { BuiltIn } from "../programs.ts";
import { write } from "../runtime.ts";
import { printLines } from "./files.ts";
import { CommandError, defineCommand, UsageError } from "./getopt.ts";

const ESCAPES: Readonly<Record<string, string>> = {
  a: "\x07",
  b: "\b",
  e: "\x1b",
  f: "\f",
  n: "\n",
  r: "\r",
  t: "\t",
  v: "\v",
  "\\": "\\",
};

/** Turns \n, \t, \033, \x1b and the like into their characters. */
function expandEscapes(text: string): string {
  return text.replace(/\\(?:(0?[0-7]{1,3})|x([\da-fA-F]{1,2})|(.))/g, (all, octal, hex, letter) =>
    letter
      ? (ESCAPES[letter] ?? all)
      : String.fromCharCode(Number.parseInt(octal ?? hex, octal ? 8 : 16)),
  );
}

export const echo: BuiltIn = {
  summary: "print the arguments; -n without a newline, -e with escapes",
  *main(args: string[]): Operation {
    let first = 0;
    while (/^-[neE]+$/.test(args[first] ?? "")) first++;
    const flags = args.slice(0, first).join("");
    const text = args.slice(first).join(" ");
    const ending = flags.includes("n") ? "" : "\n";
    yield* write(Stream.Stdout, (/e[^E]*$/.test(flags) ? expandEscapes(text) : text) + ending);
  },
};

// printf, with %s, %d, %x and %%, flags - and 0, and a width.

function convert(conversion: string, arg: string): string {
  if (conversion === "s") return arg;
  if (!/^[dix]$/.test(conversion)) {
    throw new CommandError(`%${conversion}: invalid format; there are %s, %d and %x`);
  }
  if (!/^([+-]?\d+)?$/.test(arg)) throw new CommandError(`${arg}: invalid number`);
  return BigInt(arg).toString(conversion === "x" ? 16 : 10);
}

/** Takes what it uses off `args`. */
function formatOnce(format: string, args: string[]): string {
  return format.replace(/%([-0]?)(\d{0,4})(.?)|[^%]+/gs, (all, flag, width, conversion) => {
    if (conversion === undefined) return expandEscapes(all);
    if (conversion === "%") return "%";
    const text = convert(conversion, args.shift() ?? "");
    if (flag === "-") return text.padEnd(Number(width));
    if (flag === "" || conversion === "s") return text.padStart(Number(width));
    return text.padStart(Number(width), "0").replace(/^(0+)-/, "-$1");
  });
}

export const printf = defineCommand({
  summary: "print arguments by a format, with %s, %d and %x",
  usage: "printf FORMAT [ARG...]",
  *main([format, ...args]: string[]): Operation {
    if (format === undefined) throw new UsageError("missing operand");
    let text = "";
    let argsBefore: number;
    do {
      argsBefore = args.length;
      text += formatOnce(format, args);
    } while (args.length > 0 && args.length < argsBefore);
    yield* write(Stream.Stdout, text);
  },
});

const MAX_NUMBERS = 1e6;

export const seq = defineCommand({
  summary: "print a sequence of numbers",
  usage: "seq [FIRST [STEP]] LAST",
  *main(args: string[]): Operation {
    if (args.length === 0) throw new UsageError("missing operand");
    const invalid = args.find((arg) => !/^[+-]?(\d{1,15}|\d{0,6}\.\d{1,9})$/.test(arg));
    if (invalid !== undefined)
      throw new UsageError(`invalid floating point argument: '${invalid}'`);
    if (args.length > 3) throw new UsageError(`extra operand '${args[3]}'`);
    const [first = "1", step = "1"] = args.slice(0, -1);
    if (Number(step) === 0) throw new UsageError(`invalid Zero increment value: '${step}'`);
    const decimals = Math.max(...[first, step].map((text) => text.split(".")[1]?.length ?? 0));
    // The margin keeps 0.3 in `seq 0 0.1 0.3`.
    const length = Math.floor((Number(args.at(-1)) - Number(first)) / Number(step) + 1e-9) + 1;
    if (length > MAX_NUMBERS) throw new CommandError(`at most ${MAX_NUMBERS} numbers`);
    yield* printLines(
      Array.from({ length }, (_, index) =>
        (Number(first) + index * Number(step)).toFixed(decimals),
      ),
    );
  },
});
