import { Stream } from "../../kernel/abi/syscalls.ts";
import type { Operation } from "../call.ts";
import type { BuiltIn } from "../programs.ts";
import { write } from "../runtime.ts";
import { readInputs, splitLines } from "./files.ts";
import { CommandError, defineCommand, getopt } from "./getopt.ts";

/** `sign` is what stood before the count: "+", "-" or "". */
type Cut = (lines: string[], count: number, sign: string) => string[];

function defineCutter(name: string, summary: string, cut: Cut): BuiltIn {
  function* main(args: string[]): Operation<number> {
    const spelledOut = args.map((arg, index) =>
      index === 0 ? arg.replace(/^-(?=\d)/, "-n") : arg,
    );
    const { options, operands } = getopt(spelledOut, { lines: "n:" });
    const [, sign, count] = /^([+-]?)(\d+)$/.exec(options.lines ?? "10") ?? [];
    if (count === undefined) throw new CommandError(`invalid number of lines: '${options.lines}'`);
    const { inputs, hasFailed } = yield* readInputs(name, operands);
    const sections = inputs.map(({ path, text }) => {
      const heading = operands.length > 1 ? `==> ${path} <==\n` : "";
      return heading + cut(splitLines(text), Number(count), sign).join("");
    });
    yield* write(Stream.Stdout, sections.join("\n"));
    return hasFailed ? 1 : 0;
  }
  return defineCommand({ name, summary, usage: `${name} [-n LINES] [FILE...]`, main });
}

export const head = defineCutter("head", "print the first lines", (lines, count, sign) =>
  lines.slice(0, sign === "-" ? Math.max(lines.length - count, 0) : count),
);

export const tail = defineCutter("tail", "print the last lines", (lines, count, sign) =>
  lines.slice(Math.max(sign === "+" ? count - 1 : lines.length - count, 0)),
);
