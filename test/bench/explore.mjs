// How many schedules of a small program one core runs in a second, start-up apart.
import { fileURLToPath } from "node:url";
import { explore } from "../../host/api/explore.ts";

const cwd = fileURLToPath(new URL("../host/explore/bugs", import.meta.url));
const TARGET = 5000;
const SCHEDULES = { few: 5000, many: 25_000 };
const PROGRAMS = [
  { what: "two threads and two locks", file: "lock-order.ts", args: ["fixed"], strategy: "pct" },
  {
    what: "a writer and a reader",
    file: "two-stage.ts",
    args: ["1", "fixed"],
    strategy: "reads-from",
  },
  {
    what: "four threads and a lock",
    file: "reorder.ts",
    args: ["3", "1", "fixed"],
    strategy: "random",
  },
];

async function secondsFor({ file, args, strategy }, schedules) {
  const startMs = performance.now();
  const result = await explore(file, { cwd, args, strategy, schedules, workers: 1 });
  if (result.schedules !== schedules) throw new Error(`${file} ended early:\n${result.report}`);
  return (performance.now() - startMs) / 1000;
}

export async function measure() {
  const rows = [];
  for (const program of PROGRAMS) {
    const seconds =
      (await secondsFor(program, SCHEDULES.many)) - (await secondsFor(program, SCHEDULES.few));
    const rate = Math.round((SCHEDULES.many - SCHEDULES.few) / seconds);
    rows.push({
      what: `explore on one worker, ${program.what} (${program.strategy})`,
      measured: `${rate.toLocaleString("en")} schedules/s`,
      target: `${TARGET.toLocaleString("en")} or more`,
      isMet: rate >= TARGET,
    });
  }
  return rows;
}
