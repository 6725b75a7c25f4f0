import type { Operation } from "../call.ts";
import { print } from "../lib/io.ts";
import { sched_getaffinity } from "../lib/sched.ts";
import { listCpus } from "../lib/system.ts";
import { defineCommand, getopt, UsageError } from "./getopt.ts";

export const nproc = defineCommand({
  name: "nproc",
  summary: "print how many CPUs it may run on; with --all, how many there are",
  usage: "nproc [--all]",
  *main(args: string[]): Operation {
    const { options, operands } = getopt(args, { all: "" });
    if (operands.length > 0) throw new UsageError(`extra operand '${operands[0]}'`);
    const cpus = "all" in options ? yield* listCpus() : yield* sched_getaffinity(0);
    yield* print(String(cpus?.length));
  },
});
