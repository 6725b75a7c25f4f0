import { spawn } from "node:child_process";
import { once } from "node:events";
import { describe, expect, test } from "vitest";
import { run } from "../../host/index.ts";
import { ModuleSyscall } from "../../kernel/abi/modules.ts";
import { RtmonSyscall } from "../../kernel/abi/rtmon.ts";
import { SyncCall } from "../../kernel/abi/sync.ts";
import { Syscall } from "../../kernel/abi/syscalls.ts";
import { cli, rtemu, scratch } from "../support/cli.ts";
import { programOf, runBody } from "../support/guest.ts";
import { slowTest } from "../support/slow.ts";

/** Runs the program from a script, to see that it dies alone and that its output is kept. */
async function runAmongOthers(body: string, engine: "inline" | "threads" | "live" = "inline") {
  const cwd = scratch({ "bad.ts": programOf(`yield* print("before");\n${body}`) });
  return run({ script: './bad.ts; echo "after $?"' }, { cwd, engine, cpus: 2 });
}

describe("a program dies alone, and is named, if it", () => {
  test.each(["inline", "threads", "live"] as const)("throws, on %s", async (engine) => {
    const { console, failures } = await runAmongOthers('throw new Error("boom");', engine);
    expect(console).toEqual(["before", "after 1"]);
    expect(failures[0].message).toMatch(/^bad.ts\[101\]: Error: boom\n {4}at .*bad.ts:2:\d+\)?$/);
  });

  slowTest.each([
    [
      "loops without yielding",
      "for (;;) { try { Math.random(); } catch {} }",
      /the loop on line 2 has (run for 8 s of the host.s CPU time|gone round 1,000,000,000 times)/,
    ],
    ["prints without yielding", "for (;;) console.log();", /endless calls|printed a million times/],
    [
      "makes endless calls that take no time",
      "for (;;) yield* getpid();",
      /endless calls that take no time/,
    ],
    [
      "sleeps for no time without end",
      "for (;;) yield* sleep(0);",
      /endless calls that take no time/,
    ],
    ["spawns without end", 'for (;;) yield* spawn("sleep", [5]);', /starting tasks without end/],
  ])("%s", async (_, body, message) => {
    const { console, failures } = await runAmongOthers(body);
    expect(failures[0].message).toMatch(/^bad.ts\[101\]: /);
    expect(failures[0].message).toMatch(message);
    expect(console[0]).toBe("before");
    expect(console.at(-1)).toMatch(/^after 137$|fork/);
  });

  test.each([
    ["yield* compute(-1)", /compute: the duration must be .* not -1/],
    ["yield* compute(NaN)", /compute: the duration must be .* not NaN/],
    ['yield* sleep("5ms")', /sleep: the duration must be .* not '5ms'/],
    ["yield* sleep(1e17)", /from 0 to 104 days/],
    ["yield* sched_setaffinity(0, 3)", /must be an array of numbers, such as \[0, 2\], not 3/],
    ["yield* kill(undefined, 9)", /kill: the pid must be an integer, not undefined/],
    ["yield* syscall(450, {})", /every argument must be a number/],
    ["compute(5)", /the call on line 2 does nothing without yield\*/],
    ["new Mutex().lock()", /the call on line 2 does nothing without yield\*/],
    ["if (new Shared(1).load() > 0);", /the call on line 2 does nothing without yield\*/],
    ["while (!new Shared(true).load());", /the call on line 2 does nothing without yield\*/],
    ["if (new Mutex().tryLock());", /the call on line 2 does nothing without yield\*/],
    ["yield* sleepUntil(now() + 5)", /the call on line 2 does nothing without yield\*/],
    ["[[]].at(0).pusj(1)", /TypeError: \(\.\.\.\)\.pusj is not a function/],
    ["yield 5", /may only yield rtemu's calls/],
    ["yield* startThread(async () => {})", /must be a generator function/],
    ["(function deep() { deep(); })()", /Maximum call stack size exceeded/],
    ["throw null", /threw null/],
  ])("does %s", async (body, message) => {
    const { console, failures } = await runAmongOthers(body);
    expect(failures.map((failure) => failure.message).join()).toMatch(message);
    expect(console).toEqual(["before", "after 1"]);
  });
});

test("endless calls are stopped on live too, where time always passes", async () => {
  const { console, failures } = await runAmongOthers("for (;;) yield* getpid();", "live");
  expect([console, failures[0].kind]).toEqual([["before", "Killed", "after 137"], "runaway"]);
});

slowTest("a loop that polls for ever ends the run long before the default hour", async () => {
  const { end, durationMs } = await runBody("for (;;) yield* compute(5);", { check: false });
  expect([end, Math.round(durationMs)]).toEqual(["limit", 100]);
});

slowTest("a fork bomb is stopped", async () => {
  const { failures, end } = await runBody(
    'for (;;) yield* startThread(function* bomb() { for (;;) yield* spawn("program.ts"); });',
    { check: false },
  );
  expect(failures[0].message).toMatch(/starting tasks without end|no room for another task/);
  expect(end).not.toBe("fault");
});

slowTest("a hang that no loop guard sees stops the machine, and keeps the results", async () => {
  const body =
    'yield* compute(ms(3)); console.log("last words"); yield* getpid(); /^(a+)+$/.test("a".repeat(60) + "b");';
  const { console, failures, tasks, end } = await runAmongOthers(body, "threads");
  expect([end, console]).toEqual(["fault", ["before", "last words"]]);
  expect(failures[0].message).toMatch(/^bad.ts\[101\] never made its next call/);
  expect(tasks[1]).toMatchObject({ name: "bad.ts", cpuMs: 3 });
});

slowTest("no raw system call, with any arguments, hurts the kernel", async () => {
  const body = `
    const odd = [0, 1, -1, 2, 0.5, NaN, Infinity, -Infinity, 2 ** 31, 2 ** 53, 1e300, 100, 101, 7];
    const numbers = [...Array(460).keys(), ...Array.from({ length: 205 }, (_, n) => 1000 + n), -5, 2 ** 40];
    if (args.length > 0) {
      const [nr, ...rest] = args.map(Number);
      return void (yield* syscall(nr, ...rest));
    }
    yield* sched_setscheduler(0, Policy.SCHED_FIFO | SCHED_RESET_ON_FORK, 9);
    let state = 1;
    const draw = () => odd[(state = (state * 48271) % 2147483647) % odd.length];
    let calls = 0;
    // The signals that are drawn would end this loop.
    for (const signal of [1, 2, 7]) yield* sigaction(signal, function* () {});
    for (const nr of numbers) {
      for (let tries = (nr < 1000 && nr > 1 && !${JSON.stringify(
        Object.values({ ...Syscall, ...RtmonSyscall, ...ModuleSyscall, ...SyncCall }),
      )}.includes(nr)) ? 1 : 40; tries > 0; tries--, calls++) {
        const pid = yield* spawn("program.ts", [nr, draw(), draw(), draw(), draw()]);
        yield* sleep(us(1));
        yield* kill(pid, Signal.SIGKILL);
        yield* waitpid(pid);
      }
    }
    yield* print(calls);`;
  const { console, failures, end } = await runBody(body, { duration: "100d" });
  expect(failures).toEqual([]);
  expect(end).toBe("finished");
  expect(Number(console[0])).toBeGreaterThan(5000);
});

slowTest("8,000 tasks fit, and their slots are used again", async () => {
  const { console, failures } = await runBody(
    `for (let round = 0; round < 2; round++) {
       const threads = [];
       for (let n = 0; n < 8000; n++) threads.push(yield* startThread(() => sleep(ms(1))));
       for (const thread of threads) yield* thread.join();
       yield* print(threads.length);
     }`,
  );
  expect([console, failures]).toEqual([["8000", "8000"], []]);
});

describe("field case 11: three lines, and then", () => {
  const lines = 'yield* print("one"); console.log("two"); yield* print("three");';

  test("blocking for ever is reported at once", async () => {
    const cwd = scratch({ "stuck.ts": programOf(`${lines}\nyield* pause();`) });
    const { status, stdout, stderr } = await rtemu(["run", "stuck.ts"], { cwd });
    expect(stdout).toMatch(/^one\ntwo\nthree\n/);
    expect(stderr).toMatch(/stuck.ts\[100\].*stuck.ts:2/);
    expect(status).toBe(1);
  });

  test.each(["threads", "inline", "live"])(
    "Ctrl-C ends every worker on %s, with the results so far",
    async (engine) => {
      const cwd = scratch({
        "stuck.ts": programOf(
          `yield* spawn("periodic", [1, 2, 1]); yield* sleep(ms(5)); ${lines} yield* pause();`,
        ),
      });
      const child = spawn(
        process.execPath,
        [cli, "run", "stuck.ts", "--for", "100d", "--engine", engine],
        { cwd },
      );
      let stdout = "";
      child.stdout.on("data", (data) => {
        const wasWaiting = !stdout.includes("three");
        stdout += data;
        if (wasWaiting && stdout.includes("three")) child.kill("SIGINT");
      });
      const [status] = await once(child, "close");
      expect(stdout).toMatch(/one\ntwo\nthree\n.*until it was interrupted.*periodic/s);
      expect(status).toBe(130);
    },
  );
});
