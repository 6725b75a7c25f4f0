// Every system call recorded on Linux gives the same result here, or is listed as a difference.
import { describe, expect, test } from "vitest";
import { run } from "../../../host/index.ts";
import { fixture } from "../../support/cli.ts";
import { isListed } from "./differences.ts";

type Row = { call: string; args: string; result: unknown; errno: string | null; cpus: number };
const rows: Row[] = JSON.parse(fixture("linux/syscalls.json"));
/** These are about locks and boosts, and are replayed with the tests of those. */
const firstLockRow = rows.findIndex(({ call }) => call === "pthread_mutex_lock");
const firstHotplugRow = rows.findIndex(({ call }) => call === "cpu_hotplug");

const outcomes = new Map<number, string[]>();
const failures: string[] = [];
for (const cpus of new Set(rows.map((row) => row.cpus))) {
  const sysctls = { "kernel.sched_rt_runtime_us": 950_000 };
  const options = { cpus, sysctls, cwd: import.meta.dirname, check: true };
  const result = await run("replay-rows.ts", { ...options, engine: "inline" });
  failures.push(...result.failures.map(({ message }) => message));
  for (const report of result.console.join("\n").split("#").slice(1)) {
    const [index, ...outcome] = report.split("\n");
    outcomes.set(Number(index), outcome);
  }
}

test("every set-up succeeded, and no invariant broke", () => expect(failures).toEqual([]));

describe.each(
  rows
    .map((row, index) => ({ ...row, index }))
    .filter(({ index }) => index < firstLockRow || index >= firstHotplugRow),
)("row $index, $call: $args", ({ call, args, result, errno, index }) => {
  const outcome = outcomes.get(index);
  if (!outcome) test("is a listed difference", () => expect(isListed(call, args)).toBe(true));
  else {
    test("is as on Linux", () => {
      expect(outcome[0]).toBe(String(result));
      if (errno) expect(outcome[1]).toBe(errno);
      expect(isListed(call, args)).toBe(false);
    });
  }
});
