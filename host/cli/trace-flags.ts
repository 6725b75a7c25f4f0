// The flags that choose a run's output files.
import type { Command } from "commander";
import type { OutputOptions } from "../trace/outputs.ts";
import { repeatable } from "./flags.ts";

export interface OutputFlags {
  readonly trace?: string[];
  readonly jobs?: string;
}

export function addOutputFlags(command: Command): Command {
  return command
    .option("--jobs <FILE.csv>", "write a row for each finished job")
    .option(
      "--trace <FILE>",
      "write a trace: .txt, .dat, .json, .html or .svg; repeatable",
      repeatable,
    );
}

export function outputOptionsOf(flags: OutputFlags): OutputOptions {
  return { traces: flags.trace, jobs: flags.jobs };
}
