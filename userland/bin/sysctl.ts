// sysctl, as in procps 4.
import { strerror } from "../../kernel/abi/errno.ts";
import type { Operation } from "../call.ts";
import { errno, print, printError } from "../lib/io.ts";
import { readSysctls } from "../lib/system.ts";
import { NO_SUCH_FILE } from "./files.ts";
import { defineCommand, getopt, UsageError } from "./getopt.ts";
import { sysctlPath, writeSetting } from "./proc/tree.ts";

const USAGE = `sysctl -a
       sysctl [-n] NAME...
       sysctl [-q] [-w] NAME=VALUE...

  -a, --all      show every setting
  -n, --values   print values without their names
  -q, --quiet    print nothing after a change`;

/** Carries out NAME or NAME=VALUE. Gives the settings to show, or what went wrong. */
function* apply(request: string): Operation<[string, number][] | string> {
  const [path, value] = request.split(/=(.*)/s);
  const key = path.trim().replaceAll("/", ".");
  const settings = Object.entries(yield* readSysctls()).filter(
    ([name]) => name === key || (value === undefined && name.startsWith(`${key}.`)),
  );
  if (settings.length === 0) return `cannot stat ${sysctlPath(key)}: ${NO_SUCH_FILE}`;
  if (value === undefined) return settings;
  if ((yield* writeSetting(key, value)) < 0) return `setting key "${key}": ${strerror(errno())}`;
  return [[key, Number(value)]];
}

function* main(args: string[]): Operation<number> {
  const { options, operands } = getopt(args, { all: "a", values: "n", write: "w", quiet: "q" });
  function* show(settings: [string, number][]): Operation {
    for (const [name, value] of settings) {
      yield* print("values" in options ? String(value) : `${name} = ${value}`);
    }
  }
  if ("all" in options) yield* show(Object.entries(yield* readSysctls()));
  else if (operands.length === 0) throw new UsageError("no variables specified");
  let status = 0;
  for (const request of operands) {
    const outcome = yield* apply(request);
    if (typeof outcome === "string") {
      yield* printError(`sysctl: ${outcome}`);
      status = 1;
    } else if (!("quiet" in options && request.includes("="))) yield* show(outcome);
  }
  return status;
}

export const sysctl = defineCommand({
  name: "sysctl",
  summary: "show or change the kernel's settings",
  usage: USAGE,
  main,
});
