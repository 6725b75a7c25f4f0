import { InputError } from "../../base/errors.ts";
import { parseScript } from "./parse.ts";

/** Throws an `InputError` with file, line and cause if the shell could not run this text. */
export async function checkScript(text: string, file: string): Promise<void> {
  const parsed = parseScript(text, file);
  if ("error" in parsed) throw new InputError(parsed.error);
}
