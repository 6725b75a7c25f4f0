// chcpu, as in util-linux 2.38.
import { strerror } from "../../kernel/abi/errno.ts";
import type { Operation } from "../call.ts";
import { errno, print, printError } from "../lib/io.ts";
import { listCpus, setCpuOnline } from "../lib/system.ts";
import { requireCpus } from "./cpu-lists.ts";
import { CommandError, defineCommand, getopt, UsageError } from "./getopt.ts";

const PARTLY_DONE = 64;

/** Gives what went wrong, if anything did. */
function* change(cpu: number, verb: "enable" | "disable"): Operation<string | undefined> {
  const info = (yield* listCpus())[cpu];
  const shouldBeOnline = verb === "enable";
  if (!info) return "does not exist";
  if (cpu === 0) return "is not hot pluggable";
  if (info.isOnline === shouldBeOnline) yield* print(`CPU ${cpu} is already ${verb}d`);
  else if ((yield* setCpuOnline(cpu, shouldBeOnline)) === 0) yield* print(`CPU ${cpu} ${verb}d`);
  else return `${verb} failed: ${strerror(errno())}`;
  return undefined;
}

export const chcpu = defineCommand({
  name: "chcpu",
  summary: "take CPUs offline (-d), or bring them back (-e)",
  usage: "chcpu -d|--disable CPUS\n       chcpu -e|--enable CPUS\nCPUS is a list, such as 1,2-3.",
  *main(args: string[]): Operation<number> {
    const { given, operands } = getopt(args, { enable: "e:", disable: "d:" });
    if (given.length !== 1 || operands.length > 0) throw new UsageError("bad usage");
    const [[verb, list]] = given;
    const cpus = requireCpus(list, "list");
    if (cpus.length === 0) throw new CommandError(`invalid CPU number in CPU list: ${list}`);
    let failures = 0;
    for (const cpu of cpus) {
      const problem = yield* change(cpu, verb);
      if (problem === undefined) continue;
      yield* printError(`chcpu: CPU ${cpu} ${problem}`);
      failures++;
    }
    if (failures === 0) return 0;
    return failures === cpus.length ? 1 : PARTLY_DONE;
  },
});
