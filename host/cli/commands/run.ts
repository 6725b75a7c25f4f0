import type { Command } from "commander";
import { warn } from "../../base/errors.ts";
import {
  addExamples,
  addMachineFlags,
  addOutputFlags,
  type RunFlags,
  runOptionsOf,
} from "../flags.ts";

async function runCommand(file: string, args: string[], flags: RunFlags): Promise<void> {
  const options = runOptionsOf(flags, args);
  const { loadSource } = await import("../../load/workload.ts");
  const { runAndReport } = await import("../run-report.ts");
  const loaded = await loadSource(file, options);
  loaded.workload.warnings?.forEach(warn);
  process.exitCode = await runAndReport(loaded, options, flags.json === true);
}

export function addRunCommand(program: Command): void {
  const command = program
    .command("run")
    .description("run a workload, then print a per-task table and a timeline")
    .argument(
      "<FILE>",
      "a script (.sh), a program (.ts, .js), a task set (.json, .yaml, .csv, .tsv, .xml) or an rt-app workload",
    )
    .argument("[ARG...]", "for the script or program; put -- before any that starts with a dash");
  addOutputFlags(addMachineFlags(command))
    .option("--json", "print the results as one JSON document")
    .option("--check", "verify the kernel's invariants at every instant")
    .option("--fail-on-miss", "exit with 1 if a deadline is missed")
    .option("--log-dir <FOLDER>", "write an rt-app workload's per-thread logs there")
    .action(runCommand);
  addExamples(command, "rtemu run examples/handout-fifo.sh --trace fifo.html");
}
