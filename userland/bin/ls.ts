import type { Operation } from "../call.ts";
import { printError } from "../lib/io.ts";
import { isFile, listFolder, NO_SUCH_FILE, printLines } from "./files.ts";
import { defineCommand, getopt } from "./getopt.ts";

export const ls = defineCommand({
  name: "ls",
  summary: "list the names in a folder",
  usage: "ls [-a] [PATH...]",
  *main(args: string[]): Operation<number> {
    const { options, operands } = getopt(args, { all: "a", "one-per-line": "1" });
    let status = 0;
    for (const path of operands.length > 0 ? operands : ["."]) {
      const names = (yield* listFolder(path))?.filter(
        (name) => name[0] !== "." || "all" in options,
      );
      if (names) yield* printLines([...(operands.length > 1 ? [`${path}:`] : []), ...names.sort()]);
      else if (yield* isFile(path)) yield* printLines([path]);
      else {
        yield* printError(`ls: cannot access '${path}': ${NO_SUCH_FILE}`);
        status = 2;
      }
    }
    return status;
  },
});
