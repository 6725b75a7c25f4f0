// set_rtmon, cancel_rtmon and print_rtmon: the budget monitor's calls as commands.
import type { Operation } from "../call.ts";
import * as rtmon from "../lib/rtmon.ts";
import type { BuiltIn } from "../programs.ts";
import { CommandError, defineCommand, integerArgument, UsageError } from "./getopt.ts";

function commandFor(
  usage: string,
  summary: string,
  call: (...numbers: number[]) => Operation<number>,
): BuiltIn {
  const [name, ...parameters] = usage.split(" ");
  function* main(args: string[]): Operation {
    if (args.length !== parameters.length) throw new UsageError(`expected ${parameters.join(" ")}`);
    const numbers = args.map((arg, index) => integerArgument(arg, parameters[index]));
    if ((yield* call(...numbers)) < 0) throw new CommandError(`${rtmon.rtmonRefusal()}`);
  }
  return defineCommand({ name, summary, usage: `${usage}\n\n  ${summary}`, main });
}

export const set_rtmon = commandFor(
  "set_rtmon PID C T",
  "give a thread a budget of C ms in every T ms, if it can be admitted",
  rtmon.set_rtmon,
);
export const cancel_rtmon = commandFor(
  "cancel_rtmon PID",
  "take a thread's budget away",
  rtmon.cancel_rtmon,
);
export const print_rtmon = commandFor(
  "print_rtmon PID",
  "write a thread's budget and usage to dmesg; -1 for every monitored thread",
  rtmon.print_rtmon,
);
