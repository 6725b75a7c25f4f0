// A module in rtmon's place is held to what set_rtmon granted, whatever it tells the kernel.
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { Event, SyncEvent } from "../../../kernel/interface/events.ts";
import { RECORD_TYPES } from "../../../machine/bus.ts";
import { root, scratch } from "../../support/cli.ts";
import { runBody } from "../../support/guest.ts";
import { slowTest } from "../../support/slow.ts";

const SOUND = readFileSync(join(root, "examples/modules/budget.ts"), "utf8");
const GREEDY = "yield* sleep(ms(3)); yield* set_rtmon(0, 2, 10); yield* compute(ms(9));";
const GRANTS_ONLY = `import { defineModule } from "rtemu/module";
  export default defineModule({ name: "lax", init(kernel) {
    kernel.syscall(450, () => 0);
    kernel.syscall(451, () => 0);
  } });`;
/** Stops and starts its tasks without `throttle` and `replenish`. */
const SILENT = SOUND.replaceAll(/task\.replenish\(.*\);/g, "").replace(
  /task\.throttle\(.*\);/,
  "task.suspend();",
);

async function failuresWith(module: string, body = GREEDY, engine: "inline" | "cores" = "inline") {
  const cwd = scratch({ "m.ts": module });
  const { failures } = await runBody(body, { cwd, modules: ["m.ts"], engine });
  return failures.map(({ message }) => message.split("\n")[0]);
}

function overrunAt(timeMs: number) {
  const budget = "budget of 2000000 ns in every 10000000 ns, which set_rtmon gave it";
  return [`invariant broken at ${timeMs} ms: program.ts[100] runs on after using its ${budget}`];
}

test("a module that never calls replenish is held to its budget", async () => {
  expect(await failuresWith(GRANTS_ONLY)).toEqual(overrunAt(5));
  expect(SILENT).not.toMatch(/task\.(replenish|throttle)/);
  expect(await failuresWith(SILENT)).toEqual([]);
});

slowTest("so is one that is late, or that begins too many periods", async () => {
  const late = SILENT.replace("start(leftNs,", "start(leftNs + 1,");
  const generous = SOUND.replace("forward(tcb(task).periodNs)", "forward(tcb(task).periodNs / 2)");
  expect(await failuresWith(late, GREEDY, "cores")).toEqual(overrunAt(5));
  expect(await failuresWith(generous)).toEqual(overrunAt(18));
  expect(await failuresWith(SOUND)).toEqual([]);
});

slowTest("a budget ends with cancel_rtmon, and with its module", async () => {
  const ends = ["yield* cancel_rtmon(0)", 'yield* waitpid(yield* spawn("rmmod", ["lax"]))'];
  for (const end of ends) {
    const body = `yield* set_rtmon(0, 2, 10); yield* compute(ms(2)); ${end}; yield* compute(ms(9));`;
    expect(await failuresWith(GRANTS_ONLY, body)).toEqual([]);
  }
});

test("every type of record has a number of its own, which the log can switch on", () => {
  const types = [...Object.values(Event), ...Object.values(SyncEvent)];
  expect(new Set(types).size).toBe(types.length);
  expect(Math.max(...types)).toBeLessThan(RECORD_TYPES);
});
