// Everyone is root, so sudo only steps aside.
import type { Operation } from "../call.ts";
import { exec } from "../lib/process.ts";
import { CommandError, defineCommand, getopt, UsageError } from "./getopt.ts";
import { describeMissingCommand } from "./missing.ts";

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
