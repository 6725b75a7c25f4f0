import type { Command } from "commander";
import type { RunOptions } from "../../api/run.ts";
import { exampleFile } from "../../base/package.ts";
import { addExamples } from "../flags.ts";
import { interruptSignal } from "../terminal.ts";

const EXPERIMENTS = [
  ["Experiment 1: three periodic tasks on CPU 1, under the default policy", "handout-default.sh"],
  ["Experiment 2: the same tasks under SCHED_FIFO 80, 79 and 78", "handout-fifo.sh"],
];

async function demoCommand(): Promise<void> {
  const options: RunOptions = { engine: "cores", signal: interruptSignal() };
  const { loadSource } = await import("../../load/workload.ts");
  const { runAndReport } = await import("../run-report.ts");
  for (const [index, [title, file]] of EXPERIMENTS.entries()) {
    process.stdout.write(`${index > 0 ? "\n" : ""}=== ${title} (examples/${file})\n\n`);
    const loaded = await loadSource(exampleFile(file), options);
    process.exitCode = await runAndReport(loaded, options, false);
    if (process.exitCode !== 0) return;
  }
}

export function addDemoCommand(program: Command): void {
  const command = program
    .command("demo")
    .description("run the two experiments of the course handout");
  addExamples(command.action(demoCommand), "rtemu demo");
}
