import { decodeText } from "../../host/base/files.ts";
import { Sources } from "../../host/load/program/sources.ts";
import { readTaskSet, type TaskSetInput } from "../../host/load/taskset/load.ts";
import { loadContextOf } from "../../host/load/workload.ts";
import type { MachineOptions } from "../../host/run/options.ts";

/** Reads a file's content as `rtemu run` would, and gives the task set and the warnings. */
export function read(file: string, content: string | Uint8Array, options: MachineOptions = {}) {
  const text = decodeText(Buffer.from(content)).replace(/\r\n?/g, "\n");
  return readTaskSet(text, file, loadContextOf(options, new Sources(".")));
}

export async function resolved(input: TaskSetInput) {
  return (await read("set.json", JSON.stringify(input))).taskSet;
}
