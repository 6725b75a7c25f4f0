// A guest program that makes the recorded calls for its number of CPUs, each in a fresh process.
// For each row that has a case it prints "#INDEX", the result, and the name of errno.
import * as os from "rtemu";
import rows from "../../fixtures/linux/syscalls.json" with { type: "json" };
import { affinityCases } from "./affinity-cases.ts";
import { policyCases } from "./policy-cases.ts";
import type { Op } from "./setups.ts";
import { signalCases, twoThreads } from "./signal-cases.ts";

function caseOf({ call, args }: (typeof rows)[number]) {
  for (const [pattern, make] of [...affinityCases, ...policyCases, ...signalCases]) {
    const match = pattern.exec(`${call}: ${args}`);
    if (match) return () => make(...match.slice(1));
  }
}

function* replay(operation: Op): Op {
  const result = yield* operation;
  if (result !== undefined) yield* os.print(String(result));
  yield* os.print(Object.entries(os.Errno).find(([, number]) => number === os.errno())?.[0] ?? "");
}

export default function* ([task]: string[]): Op {
  if (task === "two-threads") return yield* twoThreads();
  if (task) return yield* replay(caseOf(rows[Number(task)])?.() as Op);
  const cpus = yield* os.onlineCpus();
  for (const [index, row] of rows.entries()) {
    if (row.cpus !== cpus.length || !caseOf(row)) continue;
    yield* os.print(`#${index}`);
    yield* os.waitpid(yield* os.spawn("./replay-rows.ts", [index]));
    yield* os.kill(-1, os.Signal.SIGKILL);
    yield* os.sleep(os.ms(1));
    for (const cpu of cpus.slice(1)) yield* os.setCpuOnline(cpu, true);
  }
}
