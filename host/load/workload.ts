// From a user's file, or text, to the processes that a machine boots with.

import { basename, extname, resolve } from "node:path";
import type { BootConfig, BootProcess } from "../../kernel/interface/config.ts";
import { InputError } from "../base/errors.ts";
import type { Observer } from "../run/observer.ts";
import type { RunResult } from "../run/results.ts";
import { PROGRAM_EXTENSION, type Sources } from "./program/sources.ts";

/** What a file asks for. The user's options override `cpus`, `limitNs`, `speeds` and `sysctls`. */
export interface Workload
  extends Partial<
    Pick<
      BootConfig,
      "cpus" | "hasSetUp" | "sysctls" | "speeds" | "isolated" | "partitions" | "steering"
    >
  > {
  readonly processes: readonly BootProcess[];
  readonly limitNs?: number;
  readonly warnings?: readonly string[];
  /** Observers that the run needs, such as a writer of the workload's own logs. */
  readonly observers?: readonly Observer[];
  /** Has the last word on the result of a run that is not steered. */
  readonly review?: (result: RunResult) => RunResult;
}

/** What the user has chosen already, and a workload may depend on. */
export interface LoadContext {
  readonly sources: Sources;
  readonly args: readonly string[];
  readonly cpus?: number;
  readonly limitNs?: number;
  readonly seed: number;
  readonly speeds?: readonly number[];
  readonly isolated?: readonly number[];
  /** For rt-app's logs. */
  readonly logDir?: string;
}

/** `args` is the command line of `sh`. */
export function shellWorkload(args: readonly string[]): Workload {
  return { processes: [{ name: "sh", image: { program: "sh", argv: ["sh", ...args] } }] };
}

export async function loadWorkload(file: string, context: LoadContext): Promise<Workload> {
  const { sources, args } = context;
  const path = resolve(sources.cwd, file);
  if (context.logDir !== undefined && extname(path).toLowerCase() !== ".json") {
    throw new InputError(`only an rt-app workload writes logs, and ${file} is not one`);
  }
  if (PROGRAM_EXTENSION.test(path)) {
    await sources.check(path);
    const image = { program: path, argv: [file, ...args] };
    return { processes: [{ name: basename(path), image }] };
  }
  if (extname(path).toLowerCase() === ".sh") {
    const { checkScript } = await import("./script/check.ts");
    await checkScript(sources.readText(path), file);
    return shellWorkload([file, ...args]);
  }
  const { isDataFile, loadDataWorkload } = await import("./taskset/load.ts");
  if (!isDataFile(path)) {
    throw new InputError(
      `cannot tell what ${file} is: give a script (.sh), a program (.ts, .js, .mjs) or a task set (.json, .yaml, .csv, .tsv, .xml)`,
    );
  }
  if (args.length > 0)
    throw new InputError(`${file} takes no arguments, but got ${args.join(" ")}`);
  return loadDataWorkload(file, context);
}
