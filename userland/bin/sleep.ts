import type { Operation } from "../call.ts";
import { sleep as sleepFor } from "../lib/time.ts";
import { defineCommand, getopt, UsageError } from "./getopt.ts";
import { parseInterval } from "./interval.ts";

export const sleep = defineCommand({
  name: "sleep",
  summary: "let virtual time pass",
  usage: "sleep TIME...\nTIME is seconds, or has a unit: ns, us, ms, s, m, h or d.",
  *main(args: string[]): Operation {
    const { operands } = getopt(args, {});
    if (operands.length === 0) throw new UsageError("missing operand");
    yield* sleepFor(parseInterval(...operands));
  },
});
