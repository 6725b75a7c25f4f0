import type { Operation } from "../call.ts";
import { printLines } from "./files.ts";
import { CommandError, defineCommand, UsageError } from "./getopt.ts";

const MAX_NUMBERS = 1e6;

export const seq = defineCommand({
  name: "seq",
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
