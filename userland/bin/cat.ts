import { Stream } from "../../kernel/abi/syscalls.ts";
import type { Operation } from "../call.ts";
import { write } from "../runtime.ts";
import { readInputs } from "./files.ts";
import { defineCommand, getopt } from "./getopt.ts";

export const cat = defineCommand({
  name: "cat",
  summary: "print files, such as /proc/PID/status",
  usage: "cat [FILE...]",
  *main(args: string[]): Operation<number> {
    const { inputs, hasFailed } = yield* readInputs("cat", getopt(args, {}).operands);
    for (const { text } of inputs) yield* write(Stream.Stdout, text);
    return hasFailed ? 1 : 0;
  },
});
