// The last step of commands that set something up and then become another command.
import type { Operation } from "../call.ts";
import { exec } from "../lib/process.ts";
import { systemError } from "./getopt.ts";

export const NOT_FOUND = 127;

/** `failure` is the start of the message for a command that does not exist. */
export function* launch(
  [command, ...args]: readonly string[],
  failure = `failed to execute ${command}`,
): Operation<never> {
  yield* exec(command, args);
  throw systemError(failure, NOT_FOUND);
}
