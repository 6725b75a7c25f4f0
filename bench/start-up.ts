// Whole commands, from the start of the process to its end.
import { CLI, fastestOf, type Row, timeCommand } from "./command.ts";

function row(what: string, limitSeconds: number, ...command: string[]): Row {
  const { seconds } = fastestOf(5, () => timeCommand(command));
  return {
    what,
    measured: `${seconds.toFixed(2)} s`,
    target: `under ${limitSeconds} s`,
    isMet: seconds < limitSeconds,
  };
}

export async function measure(): Promise<Row[]> {
  const rtemu = [process.execPath, CLI];
  return [
    row("`rtemu run` of the handout's script", 0.5, ...rtemu, "run", "examples/handout-fifo.sh"),
    row("`rtemu run` of its task set", 0.5, ...rtemu, "run", "examples/handout.json"),
    row("`rtemu --help`", 0.15, ...rtemu, "--help"),
    row("`npm start`, once installed", 2, "npm", "start"),
  ];
}
