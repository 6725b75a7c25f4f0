import type { Operation } from "../call.ts";
import { print } from "../lib/io.ts";
import { readKernelLog } from "../lib/system.ts";
import { defineCommand, getopt, UsageError } from "./getopt.ts";

export const dmesg = defineCommand({
  name: "dmesg",
  summary: "print the kernel's messages",
  usage: `dmesg [-c | -C] [-t]

  -c, --read-clear   clear the messages after printing them
  -C, --clear        only clear them
  -t, --notime       leave out the times`,
  *main(args: string[]): Operation {
    const { options, operands } = getopt(args, { "read-clear": "c", clear: "C", notime: "t" });
    if (operands.length > 0) throw new UsageError("bad usage");
    const lines = yield* readKernelLog("clear" in options || "read-clear" in options);
    if ("clear" in options || lines.length === 0) return;
    const text = lines.join("\n");
    yield* print("notime" in options ? text.replace(/^\[.*?\] /gm, "") : text);
  },
});
