// The flags that choose a run's output files.
import type { Command } from "commander";
import type { OutputOptions } from "../trace/outputs.ts";
import { cpuList, repeatable, wholeNumber } from "./flags.ts";

export interface OutputFlags {
  readonly trace?: string[];
  readonly traceEvents?: string[];
  readonly tracePids?: number[];
  readonly traceCpus?: number[];
  readonly jobs?: string;
}

function eventList(text: string, earlier: readonly string[] = []): string[] {
  return [...earlier, ...text.split(",")];
}

export function pidList(text: string, earlier: readonly number[] = []): number[] {
  return [...earlier, ...text.split(",").map(wholeNumber)];
}

export function addOutputFlags(command: Command): Command {
  return command
    .option("--jobs <FILE.csv>", "write a row for each finished job")
    .option(
      "--trace <FILE>",
      "write a trace: .txt, .dat, .json, .html or .svg; repeatable",
      repeatable,
    )
    .option("--trace-events <LIST>", "trace only these, like sched_switch,job", eventList)
    .option("--trace-pids <LIST>", "trace only these tasks, like 101,102", pidList)
    .option("--trace-cpus <CPUS>", "trace only these CPUs, like 0,2-3", cpuList);
}

export function outputOptionsOf(flags: OutputFlags): OutputOptions {
  const traceFilter = { events: flags.traceEvents, pids: flags.tracePids, cpus: flags.traceCpus };
  return { traces: flags.trace, traceFilter, jobs: flags.jobs };
}
