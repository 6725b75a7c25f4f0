import type { Command } from "commander";
import {
  addExamples,
  addMachineFlags,
  addOutputFlags,
  engineOption,
  type RunFlags,
  runOptionsOf,
} from "../flags.ts";
import { interruptSignal } from "../terminal.ts";

async function shellCommand(
  file: string | undefined,
  args: string[],
  flags: RunFlags & { readonly command?: string },
): Promise<void> {
  const options = { ...runOptionsOf(flags, args), signal: interruptSignal() };
  const { runShell } = await import("../shell-session.ts");
  process.exitCode = await runShell({ command: flags.command, file }, options, flags.json === true);
}

export function addShellCommand(program: Command): void {
  const command = program
    .command("shell")
    .description("a shell on the machine; at a terminal, paced to the wall clock")
    .argument("[FILE]", "a script to run as fast as possible (default: standard input)")
    .argument("[ARG...]", "for the script")
    .option("-c, --command <COMMANDS>", "run these as fast as possible, and exit");
  command.addOption(engineOption("(default: cores at a terminal, else threads)"));
  addOutputFlags(addMachineFlags(command, ["engine"]))
    .option("--json", "print the results, with the shell's output, as one JSON document")
    .option("--check", "verify the kernel's invariants at every instant")
    .option("--fail-on-miss", "exit with 1 if a deadline is missed")
    .action(shellCommand);
  addExamples(command, "rtemu shell", "rtemu shell -c './periodic 40 250 1 & sleep 1; ps'");
}
