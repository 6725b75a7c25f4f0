// What the interactive shell costs the host while it waits at its prompt.
import { spawn } from "node:child_process";
import { CLI, type Row } from "./command.ts";

const RELAY = "import pty, sys; pty.spawn(sys.argv[1:])";
const SETTLE_MS = 2000;
const MEASURE_MS = 5000;
const TARGET_PERCENT = 2;

/** Runs inside the command, and starts when that takes the terminal. It counts every thread. */
const PROBE = `
  const poll = setInterval(() => {
    if (!process.stdin.isRaw) return;
    clearInterval(poll);
    setTimeout(() => {
      const [before, startMs] = [process.cpuUsage(), performance.now()];
      setTimeout(() => {
        const { user, system } = process.cpuUsage(before);
        console.log("percent=" + (user + system) / 10 / (performance.now() - startMs));
        process.exit(0);
      }, ${MEASURE_MS});
    }, ${SETTLE_MS});
  }, 50);`;

async function idlePercent(cpus: number): Promise<number> {
  const probe = `data:text/javascript,${encodeURIComponent(PROBE)}`;
  const command = [process.execPath, "--import", probe, CLI, "shell", "--cpus", String(cpus)];
  const child = spawn("python3", ["-c", RELAY, ...command], { timeout: 18_000 });
  let output = "";
  for await (const chunk of child.stdout) output += chunk;
  return Number(/percent=([\d.]+)/.exec(output)?.[1]);
}

export async function measure(): Promise<Row[]> {
  const rows: Row[] = [];
  for (const cpus of [4, 16]) {
    const percent = await idlePercent(cpus);
    rows.push({
      what: `an idle shell on ${cpus} CPUs, of one host core`,
      measured: `${percent.toFixed(2)}%`,
      target: `under ${TARGET_PERCENT}%`,
      isMet: percent < TARGET_PERCENT,
    });
  }
  return rows;
}
