// printf, with %s, %d, %x and %%, flags - and 0, and a width.

import { Stream } from "../../kernel/abi/syscalls.ts";
import type { Operation } from "../call.ts";
import { write } from "../runtime.ts";
import { expandEscapes } from "./escapes.ts";
import { CommandError, defineCommand, UsageError } from "./getopt.ts";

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
  name: "printf",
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
