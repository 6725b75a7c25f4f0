// How a sweep scales with the host's cores, and its memory with its rows.
import { spawnSync } from "node:child_process";
import { availableParallelism } from "node:os";
import { type Row, type RtemuTiming, timeRtemu } from "./command.ts";

const GRID = { policy: ["rm", "edf"], utilisation: { from: 0.55, to: 1, step: 0.05 } };
const POINTS = 20;
const LONG_ROWS = { ...GRID, tasks: 10, duration: "60s", seeds: 40 };
const SHORT_ROWS = { ...GRID, tasks: 2, periods: "harmonic", maxPeriod: 20 };
const FEW_ROWS = 20_000;

/** The host cores that this process may use, if `taskset` can confine a process to some. */
function hostCores(): number[] | undefined {
  const { stdout } = spawnSync("taskset", ["-p", String(process.pid)], { encoding: "utf8" });
  const mask = /([0-9a-f]+)\s*$/.exec(stdout ?? "")?.[1];
  if (!mask) return undefined;
  const bits = [...BigInt(`0x${mask}`).toString(2)].reverse();
  return bits.flatMap((bit, core) => (bit === "1" ? [core] : []));
}

function runSweep(sweep: object, coreCount: number): RtemuTiming {
  return timeRtemu(["sweep", "s.json", "--workers", String(coreCount)], {
    inputs: { "s.json": sweep },
    reads: "s.csv",
    hostCores: hostCores()?.slice(0, coreCount),
  });
}

function measureSpeedUp(): Row {
  const row = { what: "sweep: 2 host cores against 1", target: "at least 1.7x" };
  if (availableParallelism() < 2) return { ...row, measured: "needs 2 host cores", isMet: false };
  const [one, two] = [1, 2].map((coreCount) => runSweep(LONG_ROWS, coreCount));
  if (one.output !== two.output) throw new Error("the sweep's results depend on the host's cores");
  const ratio = one.seconds / two.seconds;
  const times = `${one.seconds.toFixed(1)} s, ${two.seconds.toFixed(1)} s`;
  const measured = `${ratio.toFixed(2)}x (${LONG_ROWS.seeds * POINTS} rows: ${times})`;
  return { ...row, measured, isMet: ratio >= 1.7 };
}

function measureMemory(): Row {
  const [few, many] = [FEW_ROWS, 10 * FEW_ROWS].map(
    (rows) => runSweep({ ...SHORT_ROWS, seeds: rows / POINTS }, 2).peakMiB,
  );
  return {
    what: `sweep: peak memory at ${10 * FEW_ROWS} rows against ${FEW_ROWS}`,
    measured: `${(many / few).toFixed(2)}x (${many.toFixed(0)} MiB, ${few.toFixed(0)} MiB)`,
    target: "at most 1.25x",
    isMet: many / few <= 1.25,
  };
}

export async function measure(): Promise<Row[]> {
  return [measureSpeedUp(), measureMemory()];
}
