import type { Command } from "commander";
import { addExamples, positiveNumber } from "../flags.ts";
import { interruptSignal } from "../terminal.ts";

async function workerCommand(flags: { queue: string; workers?: number }): Promise<void> {
  const signal = interruptSignal();
  const { serveQueue } = await import("../../campaign/queue-worker.ts");
  const log = (line: string): void => void process.stderr.write(`rtemu worker: ${line}\n`);
  await serveQueue({ ...flags, log, signal });
}

function addWorkerCommand(program: Command): void {
  const command = program
    .command("worker")
    .summary("run the jobs of sweeps, explorations and stress campaigns from a Redis")
    .description(
      "Run the jobs of sweeps, explorations and stress campaigns that are started with --queue. A worker runs the code that it is sent, so the Redis must be trusted.",
    )
    .requiredOption("--queue <URL>", "redis://[[USER]:PASSWORD@]HOST[:PORT][/DATABASE]")
    .option("--workers <N>", "worker threads (default: one for each host core)", positiveNumber)
    .action(workerCommand);
  addExamples(command, "rtemu worker --queue redis://127.0.0.1:6379");
}

export function addSweepCommand(program: Command): void {
  addWorkerCommand(program);
}
