import { readFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { InputError } from "../../../host/index.ts";
import { Errno } from "../../../kernel/abi/errno.ts";
import { root } from "../../support/cli.ts";
import { hog, MS, runGuest, tryGuest, usageByPeriod } from "../rtmon/support.ts";
import { moduleOf } from "./support.ts";

const budget = readFileSync(join(root, "examples/modules/budget.ts"), "utf8").replace(
  /^(\/\/.*\n)+/,
  "",
);

test.each(["inline", "threads", "live"] as const)(
  "on %s, every core shares a module's fields, and onLoad runs once",
  async (engine) => {
    const { printed, result } = await runGuest(
      `
      yield* command("insmod", "mine.ts");
      for (let cpu = 0; cpu < 4; cpu++) {
        yield* sched_setaffinity(0, [cpu]);
        yield* spawn("./add.ts");
      }
      while (yield* waitpid());
      yield* command("rmmod", "mine.ts");
      yield* show([yield* syscall(500), errno()]);
      yield* command("insmod", "mine.ts");
      yield* show(yield* syscall(500));`,
      { engine },
      {
        "add.ts":
          "for (let i = 1; i < 2000; i++) yield* syscall(500); yield* show(yield* syscall(500));",
        "mine.ts": moduleOf(`
          const [all, own] = [kernel.globalFields("calls"), kernel.taskFields("calls")];
          const lock = kernel.spinlock("calls");
          kernel.syscall(500, (caller) => lock.hold(() => { all.calls++; return ++own(caller).calls; }));
          kernel.onLoad(() => console.log("loaded"));
          kernel.onUnload(() => kernel.printk("%d calls", all.calls));`).concat(
          'console.log("this runs on every core, so it prints nothing");',
        ),
      },
    );
    expect(printed).toEqual([2000, 2000, 2000, 2000, [-1, Errno.ENOSYS], 1]);
    expect(result.dmesg.map((line) => line.slice(15))).toEqual(["loaded", "8000 calls", "loaded"]);
  },
);

test("a user's module replaces rtmon, at boot or later, alike on threads and inline", async () => {
  const watchHog = `yield* set_rtmon(yield* ${hog}, 20, 100); yield* sleep(ms(450));`;
  const files = { "budget.ts": budget };
  const atBoot = await runGuest(watchHog, { modules: ["budget.ts"] }, files);
  expect(usageByPeriod(atBoot.records, 101, 100 * MS)).toEqual(Array(5).fill(20 * MS));

  const swap = `yield* command("insmod", "budget.ts"); yield* command("rmmod", "rtmon");
    yield* command("insmod", "budget.ts"); ${watchHog} yield* command("lsmod");`;
  const later = await runGuest(swap, {}, files);
  expect(usageByPeriod(later.records, 104, 100 * MS)).toEqual(Array(5).fill(20 * MS));
  expect(later.printed).toEqual([
    expect.stringMatching(
      /budget.ts:\d+: system call 450 belongs to module rtmon; run rmmod rtmon/,
    ),
    "Module              Timers  Syscalls              File",
    "budget                   1  450,451,453           budget.ts",
  ]);
  expect((await runGuest(swap, { engine: "threads" }, files)).records).toEqual(later.records);
});

test("a system call sleeps, suspends and is woken; rmmod frees whom it leaves asleep", async () => {
  const { printed } = await runGuest(
    `
    yield* show([yield* syscall(500, 7), yield* now()]);
    yield* spawn("./wait.ts");
    yield* sleep(3);
    yield* syscall(502, 101);
    yield* sleep(5);
    yield* command("rmmod", "mine");
    yield* waitpid(101);`,
    { modules: ["mine.ts"] },
    {
      "wait.ts": "for (const _ of [1, 2]) yield* show([yield* syscall(501), yield* now()]);",
      "mine.ts": moduleOf(`
        kernel.syscall(500, (_, ns) => { kernel.sleep(ns); return 42; });
        kernel.syscall(501, (caller) => caller.suspend(), () => 43);
        kernel.syscall(502, (_, pid) => kernel.findTask(pid).wake());`),
    },
  );
  expect(printed).toEqual([
    [42, 7],
    [43, 10],
    [-1, 15],
  ]);
});

test("a module sees switches, migrations and exits, and has sysctls", async () => {
  const { result } = await runGuest(
    "yield* sched_setaffinity(0, [1]); yield* compute(5);",
    { cpus: 2, modules: ["mine.ts"], sysctls: { "mine.level": 3 } },
    {
      "mine.ts": moduleOf(`
        const level = kernel.sysctl("level", { min: 0, max: 9, initial: 1 });
        kernel.onSwitch((from, to) => kernel.printk("switch", kernel.cpu(), from?.pid, to?.pid));
        kernel.onMigrate((task, from) => kernel.printk("migrate", task.name, from, task.cpu));
        kernel.onExit((task) => kernel.printk("exit", task.cpuTimeNs, level.value, kernel.tasks().map((t) => t.pid)));`),
    },
  );
  expect(result.dmesg.map((line) => line.slice(15))).toEqual([
    "switch 0 undefined 100",
    "switch 0 100 undefined",
    "migrate main.ts 0 1",
    "switch 1 undefined 100",
    "exit 5 3 [ 1 ]",
    "switch 1 undefined undefined",
  ]);
});

const REFUSED = {
  "syntax.ts": ['import "rtemu/module";\nlet = ;', /syntax.ts:2: syntax error/],
  "program.ts": ["yield* pause();", /program.ts is not a module/],
  "throws.ts": [moduleOf("\nthrow new Error('no');"), /throws.ts:2: Error: no$/],
  "eager.ts": [moduleOf("\nkernel.printk('hi');"), /eager.ts:2: .*do this in onLoad/],
  "async.ts": [moduleOf("kernel.onExit(async () => {});"), /async.ts:1: .*plain function/],
  "write.ts": [moduleOf("kernel.syscall(1, () => 0);"), /write.ts:1: .*belongs to the kernel/],
  "name.ts": [moduleOf("", "a b"), /name.ts:?\d*: .*letters, digits and _/],
  "fails.ts": [moduleOf("kernel.onLoad(() => -Errno.ENOMEM);"), /fails.ts:1: .*allocate memory/],
  "timers.ts": [
    moduleOf("for (let i = 0; i < 8; i++) kernel.taskTimer('t', () => {});"),
    /9 task timers, and 2 are in use/,
  ],
  "locks.ts": [moduleOf("for (;;) kernel.spinlock('l');"), /locks.ts:1: .*16 spinlocks at most/],
} as const;
const refusedFiles = Object.fromEntries(
  Object.entries(REFUSED).map(([name, [text]]) => [name, text]),
);

test("insmod refuses a bad module with the place and the cause, and the machine goes on", async () => {
  const { printed } = await runGuest(
    `for (const file of ${JSON.stringify([...Object.keys(REFUSED), "absent.ts", "rtmon"])})
       yield* show(yield* command("insmod", file));
     yield* show(yield* command("rmmod", "mine"));`,
    {},
    refusedFiles,
  );
  const reasons = Object.values(REFUSED).map(([, reason]) => reason);
  expect(printed).toEqual(
    [...reasons, /no such/, /loaded already/, /mine is not currently loaded/].flatMap((reason) => [
      expect.stringMatching(reason),
      1,
    ]),
  );
});

test.each(["throws.ts", "fails.ts"] as const)("%s at boot is bad input", async (file) => {
  const run = tryGuest("", { modules: [file] }, refusedFiles);
  await expect(run).rejects.toThrow(InputError);
  await expect(run).rejects.toThrow(REFUSED[file][1]);
});

test("eight modules fit, and slots are used again", async () => {
  const names = Array.from({ length: 8 }, (_, index) => `m${index}`);
  const { printed } = await runGuest(
    `for (const name of ${JSON.stringify(names)}) yield* command("insmod", name + ".ts");
     yield* command("rmmod", "m3");
     yield* show([yield* command("insmod", "m7.ts"), yield* syscall(507), yield* syscall(503)]);`,
    {},
    Object.fromEntries(
      names.map((name, index) => [
        `${name}.ts`,
        moduleOf(`kernel.syscall(${500 + index}, () => ${index});`, name),
      ]),
    ),
  );
  expect(printed).toEqual([expect.stringContaining("8 modules are loaded"), [0, 7, -1]]);
});
