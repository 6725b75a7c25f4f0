// renice, as in util-linux 2.38, where -n sets the value rather than adding to it.
import { strerror } from "../../kernel/abi/errno.ts";
import type { Operation } from "../call.ts";
import { errno, print, printError } from "../lib/io.ts";
import { getpriority, setpriority } from "../lib/sched.ts";
import { defineCommand, UsageError } from "./getopt.ts";

/** Gives what went wrong, if anything did. */
function* reniceTask(target: string, nice: number): Operation<string | undefined> {
  if (!/^\d{1,9}$/.test(target)) return `bad process ID value: ${target}`;
  const pid = Number(target);
  const before = yield* getpriority(pid);
  if (before === undefined) {
    return `failed to get priority for ${pid} (process ID): ${strerror(errno())}`;
  }
  yield* setpriority(pid, nice);
  yield* print(
    `${pid} (process ID) old priority ${before}, new priority ${yield* getpriority(pid)}`,
  );
  return undefined;
}

export const renice = defineCommand({
  name: "renice",
  summary: "set the nice value of running tasks",
  usage: "renice [-n] NICE [-p] PID...",
  *main(args: string[]): Operation<number> {
    const [nice, ...targets] = args.slice(/^(-n|--priority)$/.test(args[0]) ? 1 : 0);
    if (targets.length === 0) throw new UsageError("not enough arguments");
    if (!/^[+-]?\d{1,15}$/.test(nice)) throw new UsageError(`invalid priority '${nice}'`);
    let status = 0;
    for (const target of targets.filter((word) => word !== "-p" && word !== "--pid")) {
      const problem = yield* reniceTask(target, Number(nice));
      if (problem === undefined) continue;
      yield* printError(`renice: ${problem}`);
      status = 1;
    }
    return status;
  },
});
