// The last step of commands that set something up and then become another command.
import type { Operation } from "../call.ts";
import { exec } from "../lib/process.ts";
import { CommandError, defineCommand, getopt, systemError, UsageError } from "./getopt.ts";
import { describeMissingCommand } from "./missing.ts";

export const NOT_FOUND = 127;

/** `failure` is the start of the message for a command that does not exist. */
export function* launch(
  [command, ...args]: readonly string[],
  failure = `failed to execute ${command}`,
): Operation<never> {
  yield* exec(command, args);
  throw systemError(failure, NOT_FOUND);
}

// Everyone is root, so sudo just runs its command.

export const sudo = defineCommand({
  name: "sudo",
  summary: "run a command (you are root already)",
  usage: "sudo COMMAND [ARG...]",
  *main(args: string[]): Operation {
    const harmless = { "preserve-env": "E", "non-interactive": "n" };
    const [command, ...rest] = getopt(args, harmless, { stopsAtOperand: true }).operands;
    if (command === undefined) throw new UsageError("a command is required");
    yield* exec(command, rest);
    throw new CommandError(describeMissingCommand(command));
  },
});
