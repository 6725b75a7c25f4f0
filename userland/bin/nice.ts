// nice, as in coreutils 9.1, and renice.

import type { Operation } from "../call.ts";
import { print } from "../lib/io.ts";
import { getpriority, setpriority } from "../lib/sched.ts";
import {
  CommandError,
  defineCommand,
  forEachOperand,
  getopt,
  systemError,
  UsageError,
} from "./getopt.ts";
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

// renice, as in util-linux 2.38, where -n sets the value rather than adding to it.

function* reniceTask(target: string, nice: number): Operation {
  if (!/^\d{1,9}$/.test(target)) throw new CommandError(`bad process ID value: ${target}`);
  const pid = Number(target);
  const before = yield* getpriority(pid);
  if (before === undefined) throw systemError(`failed to get priority for ${pid} (process ID)`);
  yield* setpriority(pid, nice);
  const after = yield* getpriority(pid);
  yield* print(`${pid} (process ID) old priority ${before}, new priority ${after}`);
}

export const renice = defineCommand({
  summary: "set the nice value of running tasks",
  usage: "renice [-n] NICE [-p] PID...",
  *main(args: string[]): Operation<number> {
    const [nice, ...targets] = args.slice(/^(-n|--priority)$/.test(args[0]) ? 1 : 0);
    if (targets.length === 0) throw new UsageError("not enough arguments");
    if (!/^[+-]?\d{1,15}$/.test(nice)) throw new UsageError(`invalid priority '${nice}'`);
    const pids = targets.filter((word) => word !== "-p" && word !== "--pid");
    return yield* forEachOperand("renice", pids, (pid) => reniceTask(pid, Number(nice)));
  },
});
