import { decodeText } from "../../host/files.ts";
import { Sources } from "../../host/guest/sources.ts";
import { loadContextOf, type MachineOptions } from "../../host/options.ts";
import { readTaskSet, type TaskSetInput } from "../../host/taskset/load.ts";

/** Reads a file's content as `rtemu run` would, and gives the task set and the warnings. */
export function read(file: string, content: string | Uint8Array, options: MachineOptions = {}) {
  const text = decodeText(Buffer.from(content)).replace(/\r\n?/g, "\n");
  return readTaskSet(text, file, loadContextOf(options, new Sources(".")));
}

export async function resolved(input: TaskSetInput) {
  return (await read("set.json", JSON.stringify(input))).taskSet;
}
