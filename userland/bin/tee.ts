// For `echo 0 | sudo tee /sys/...`.
import { strerror } from "../../kernel/abi/errno.ts";
import { Stream } from "../../kernel/abi/syscalls.ts";
import type { Operation } from "../call.ts";
import { errno, printError } from "../lib/io.ts";
import { write } from "../runtime.ts";
import { readPipe } from "./files.ts";
import { defineCommand, getopt } from "./getopt.ts";
import { findWriter } from "./proc/tree.ts";

export const tee = defineCommand({
  name: "tee",
  summary: "print what a pipe brings, and write it to files in /proc or /sys",
  usage: "COMMAND | tee FILE...",
  *main(args: string[]): Operation<number> {
    const { operands } = getopt(args, { append: "a" });
    const text = readPipe();
    yield* write(Stream.Stdout, text);
    let status = 0;
    for (const path of operands) {
      const writer = yield* findWriter(path);
      if (typeof writer !== "string" && (yield* writer(text)) === 0) continue;
      yield* printError(`tee: ${path}: ${typeof writer === "string" ? writer : strerror(errno())}`);
      status = 1;
    }
    return status;
  },
});
