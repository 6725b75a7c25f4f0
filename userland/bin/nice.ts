// nice, as in coreutils 9.1.
import type { Operation } from "../call.ts";
import { print } from "../lib/io.ts";
import { getpriority, setpriority } from "../lib/sched.ts";
import { CommandError, defineCommand, getopt, UsageError } from "./getopt.ts";
import { launch } from "./launch.ts";

const FAILED = 125;

function readArguments(args: string[]): { adjustment?: string; command: string[] } {
  // `nice -5` and `nice --5` are old ways to say `-n 5` and `-n -5`.
  const modern = args.map((arg, index) => (index === 0 ? arg.replace(/^-(?=[-+]?\d)/, "-n") : arg));
  try {
    const { options, operands } = getopt(modern, { adjustment: "n:" }, { stopsAtOperand: true });
    return { adjustment: options.adjustment, command: operands };
  } catch (error) {
    throw error instanceof UsageError ? new UsageError(error.message, FAILED) : error;
  }
}

export const nice = defineCommand({
  name: "nice",
  summary: "run a command with a higher or lower nice value",
  usage: "nice [-n ADJUSTMENT] [COMMAND [ARG...]]\nAdds 10 by default. Alone, prints the value.",
  *main(args: string[]): Operation {
    const { adjustment, command } = readArguments(args);
    const current = (yield* getpriority(0)) ?? 0;
    if (!/^[+-]?\d{1,15}$/.test(adjustment ?? "0")) {
      throw new CommandError(`invalid adjustment '${adjustment}'`, FAILED);
    }
    if (command.length === 0) {
      if (adjustment === undefined) return yield* print(String(current));
      throw new UsageError("a command must be given with an adjustment", FAILED);
    }
    yield* setpriority(0, current + Number(adjustment ?? 10));
    yield* launch(command, `'${command[0]}'`);
  },
});
