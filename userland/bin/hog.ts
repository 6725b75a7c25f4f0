import type { Operation } from "../call.ts";
import { declareLocal } from "../lib/process.ts";
import { compute } from "../lib/time.ts";
import { defineCommand, getopt } from "./getopt.ts";
import { parseInterval } from "./interval.ts";

export const hog = defineCommand({
  name: "hog",
  summary: "use all the CPU time it gets, for ever or up to an amount",
  usage: "hog [TIME]\nComputes until it is killed, or has had TIME on a CPU, such as 2 or 250ms.",
  *main(args: string[]): Operation {
    const { operands } = getopt(args, {});
    const demandNs = operands.length === 0 ? Infinity : parseInterval(...operands);
    if (demandNs === Infinity) yield* declareLocal();
    do yield* compute(demandNs);
    while (demandNs === Infinity);
  },
});
