// Every call that takes an object refuses a key that it does not know, and offers the nearest.
import { join } from "node:path";
import { expect, test } from "vitest";
import { explore, InputError, replay, run, verify } from "../../host/index.ts";
import { didYouMean } from "../../kernel/abi/spelling.ts";
import { scratch } from "../support/cli.ts";

function refusal(key: string, meant: string) {
  return new RegExp(`\\b${key}\\b.*; did you mean "${meant}"\\?`);
}

test("the library for programs", async () => {
  const calls = [
    ["os.sched_setattr(0, { policy: 0, period: 1 })", "period", "periodNs"],
    ["os.sched_setattr(0, { policy: 1, sched_priority: 1 })", "sched_priority", "priority"],
    ["os.prlimit(0, os.Resource.RLIMIT_RTTIME, { soft: 1, hrad: 1 })", "hrad", "hard"],
    ["os.sigaction(10, 'ignore', { flag: 1 })", "flag", "flags"],
    ["os.timer_create(1, { signo: 10 })", "signo", "signal"],
    ...["timer_settime", "timerfd_settime", "setitimer"].map((call) => [
      `os.${call}(0, { interval: 1 })`,
      "interval",
      "intervalNs",
    ]),
    ["os.startThread(function* () {}, { prio: 5 })", "prio", "priority"],
    ["new os.Mutex({ protocl: 'inherit' })", "protocl", "protocol"],
    ...["Spinlock(", "RwLock(", "CondVar("].map((start) => [
      `new os.${start}{ nmae: "a" })`,
      "nmae",
      "name",
    ]),
    ...["Atomic", "Shared", "Barrier", "Semaphore", "MessageQueue"].map((kind) => [
      `new os.${kind}(1, { shared: true })`,
      "shared",
      "processShared",
    ]),
  ];
  const tries = calls.map(
    ([call]) => `try { yield* ${call}; } catch (error) { yield* os.print(String(error)); }`,
  );
  const program = `import * as os from "rtemu"; export default function* () { ${tries.join("\n")} }`;
  const { console } = await run({ program }, { engine: "inline" });
  expect(console).toEqual(
    calls.map(([, key, meant]) => expect.stringMatching(refusal(key, meant))),
  );
});

test.each([
  ['defineModule({ name: "m", watch: "chosen", init() {} })', "watch", "watches"],
  ['{ name: "m", inti() {} }', "inti", "init"],
  [
    '{ name: "m", init(kernel) { kernel.sysctl("s", { min: 0, max: 1, initial: 0, onchange() {} }); } }',
    "onchange",
    "onChange",
  ],
])("the module %s", async (definition, key, meant) => {
  const text = `import { defineModule } from "rtemu/module"; export default ${definition};`;
  const modules = [join(scratch({ "m.ts": text }), "m.ts")];
  await expect(run({ script: "true" }, { engine: "inline", modules })).rejects.toThrow(
    refusal(key, meant),
  );
});

const script = "true";
const task = { C: 1, T: 10 };

test.each<[string, string, () => Promise<unknown>]>([
  ["cpu", "cpus", () => run({ script }, { cpu: 1 } as never)],
  ["expected", "expect", () => verify({ script }, { expected: {} } as never)],
  ["schedule", "schedules", () => explore({ script }, { schedule: 1 } as never)],
  ["trace", "traces", () => replay({ script }, "", { trace: [] } as never)],
  ["pid", "pids", () => run({ script }, { traceFilter: { pid: [1] } } as never)],
  ["event", "events", () => replay({ script }, "", { traceFilter: { event: [] } } as never)],
  [
    "neverMiss",
    "neverMisses",
    () => verify({ script }, { expect: { a: { neverMiss: true } } } as never),
  ],
  ["scrpt", "script", () => run({ scrpt: script } as never)],
  ["programm", "program", () => explore({ programm: "" } as never)],
  ["priorty", "priority", () => run({ tasks: [{ ...task, priorty: 1 }] } as never)],
  ["durration", "duration", () => run({ tasks: [task], durration: 1 } as never)],
  [
    "sched_rt_runtime_us",
    "kernel.sched_rt_runtime_us",
    () => run({ script }, { engine: "inline", sysctls: { sched_rt_runtime_us: 1 } }),
  ],
])("the API refuses %s, and offers %s", async (key, meant, call) => {
  const error = await call().catch((thrown) => thrown);
  expect(error).toBeInstanceOf(InputError);
  expect(error.message).toMatch(refusal(key, meant));
});

test.each([
  { script, cpus: 1 },
  { program: "", cpus: 1 },
])("an option in %j", async (source) => {
  await expect(run(source)).rejects.toThrow(/takes no other key, not "cpus"; options go in/);
});

test("nothing is offered for a key that is near to none", () => {
  for (const key of ["colour", "", "p", "x".repeat(1e6)])
    expect(didYouMean(key, ["policy", "priority", "cpus"])).toBe("");
});
