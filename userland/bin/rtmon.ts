// set_rtmon, cancel_rtmon and print_rtmon: the budget monitor's calls as commands.
import type { Operation } from "../call.ts";
import { print, printError } from "../lib/io.ts";
import * as rtmon from "../lib/rtmon.ts";
import type { BuiltIn } from "../programs.ts";

const NUMBER = /^[+-]?\d{1,15}(\.\d+)?$/;

function command(
  usage: string,
  summary: string,
  call: (...numbers: number[]) => Operation<number>,
): BuiltIn {
  const [name, ...parameters] = usage.split(" ");
  function* main(args: string[]): Operation<number> {
    if (args[0] === "--help") {
      yield* print(`Usage: ${usage}\n${summary}`);
      return 0;
    }
    const wrong = args.find((arg) => !NUMBER.test(arg));
    if (wrong !== undefined) yield* printError(`${name}: '${wrong}' is not a number`);
    if (wrong !== undefined || args.length !== parameters.length) {
      yield* printError(`Usage: ${usage}`);
      return 1;
    }
    if ((yield* call(...args.map(Number))) >= 0) return 0;
    yield* printError(`${name}: ${rtmon.rtmonRefusal()}`);
    return 1;
  }
  return { summary, main };
}

export const set_rtmon = command(
  "set_rtmon PID C T",
  "give a thread a budget of C ms in every T ms, if it can be admitted",
  rtmon.set_rtmon,
);
export const cancel_rtmon = command(
  "cancel_rtmon PID",
  "take a thread's budget away",
  rtmon.cancel_rtmon,
);
export const print_rtmon = command(
  "print_rtmon PID",
  "write a thread's budget and usage to dmesg; -1 for every monitored thread",
  rtmon.print_rtmon,
);
