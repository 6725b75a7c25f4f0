// A run that a limit cuts off while some tasks wait, and others keep the machine alive.
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { run } from "../../../host/index.ts";
import { rtemu, scratch } from "../../support/cli.ts";
import { programOf, runBody } from "../../support/guest.ts";
import { depth, slowTest } from "../../support/slow.ts";

const duration = "1s";

/** The thread "waiter" does `wait`, and the main thread does `main` and then ticks for ever. */
function besideTicker(wait: string, main = "") {
  return `const [lock, filled, items] = [new Mutex("lock"), new CondVar("filled"), new Semaphore(0, "items")];
    yield* startThread(function* waiter() { yield* sleep(ms(2)); ${wait} });
    ${main};
    for (;;) yield* sleep(seconds(1));`;
}

const LOST_SIGNAL = besideTicker(
  "yield* lock.lock(); yield* filled.wait(lock);",
  "yield* filled.signal()",
);

test("a lost wake-up is a warning that names the task and its wait, and fails a check", async () => {
  const message = expect.stringMatching(
    /cut off while a task waits for good.*\n {2}since 2 ms, waiter\[101\] waits at program.ts:2 for condvar filled, last signalled by program.ts\[100\]/,
  );
  const found = [{ kind: "stuck", pid: 101, timeMs: 1000, message }];
  const [checked, plain] = [
    await runBody(LOST_SIGNAL, { duration }),
    await runBody(LOST_SIGNAL, { duration, check: false }),
  ];
  expect(checked).toMatchObject({ end: "limit", failures: found, warnings: [] });
  expect(plain).toMatchObject({ end: "limit", failures: [], warnings: found });
});

slowTest.each([
  ["for semaphore items", "yield* items.wait();", ""],
  ["for mutex lock, which program.ts[100] held", "yield* lock.lock();", "yield* lock.lock()"],
  ["for barrier gate", 'yield* new Barrier(2, "gate").wait();', ""],
  ["mail", 'yield* new MessageQueue(1, "mail").receive();', ""],
  ["word", 'yield* futex(new Atomic(0, "word"), FutexOp.FUTEX_WAIT, 0);', ""],
  ["for a signal", "yield* sigaction(Signal.SIGUSR1, function* () {}); yield* pause();", ""],
  ["since 999 ms", "yield* sleepUntil(ms(999)); yield* items.wait();", ""],
])("a wait for good is found: %s", async (what, wait, main) => {
  const { failures } = await runBody(besideTicker(wait, main), { duration, engine: "threads" });
  expect(failures).toMatchObject([
    { kind: "stuck", pid: 101, message: expect.stringContaining(what) },
  ]);
});

const WAIT = "yield* items.wait();";
const CORRECT = [
  ["a post long after the limit", WAIT, "yield* sleep(seconds(600)); yield* items.post()"],
  ["the end of its process", WAIT, "yield* sleep(seconds(5)); return"],
  ["a post at the limit", WAIT, "yield* sleepUntil(seconds(1)); yield* items.post()"],
  ["a long computation", WAIT, "yield* compute(seconds(90)); yield* items.post()"],
  ["its own timeout", "yield* items.waitUntil(seconds(1e5));", ""],
  ["Ctrl-C", "yield* sigaction(Signal.SIGINT, function* () {}); yield* pause();", ""],
  ["its next period", "yield* set_rtmon(0, 1, 5000); yield* compute(ms(9));", ""],
];

test.each(depth(CORRECT.slice(0, 2), CORRECT))("a task may wait for %s", async (_, wait, main) => {
  const result = await runBody(besideTicker(wait, main), { duration });
  expect(result).toMatchObject({ end: "limit", failures: [], warnings: [] });
});

slowTest.each([
  ["is in a long sleep", "yield* sleep(seconds(1e5))"],
  ["the look-ahead got only", "for (let i = 0; i < 3e6; i++) yield* compute(us(2))"],
  ["uses the host", "yield* sleep(seconds(5 + Math.random()))"],
])("a wait that cannot be judged is said to be so: %s", async (why, delay) => {
  const result = await runBody(besideTicker(WAIT, `${delay}; yield* items.post()`), { duration });
  const warnings = [{ kind: "open-wait", pid: 101, message: expect.stringContaining(why) }];
  expect(result).toMatchObject({ failures: [], warnings });
});

test("a program that writes a file does so once, and its stuck process is still found", async () => {
  const file = join(scratch(), "log");
  const body = `appendFileSync(args[0], "ran"); yield* spawn("periodic", [1, 10, 0]);
    yield* new Semaphore(0, "items").wait();`;
  const program = `import { appendFileSync } from "node:fs"; ${programOf(body)}`;
  const options = { engine: "inline", check: true, duration, args: [file] } as const;
  expect((await run({ program }, options)).failures).toMatchObject([{ kind: "stuck", pid: 100 }]);
  expect(readFileSync(file, "utf8")).toBe("ran");
});

slowTest.each([
  ["alone", {}, "every task waits"],
  ["beside a live thread", { tick: { run: 100, sleep: 900_000 } }, "2 tasks wait for good"],
])("an rt-app thread whose resume came too soon, %s", async (_, others, heading) => {
  const tasks = {
    late: { run: 2000, suspend: "late" },
    early: { run: 100, resume: "late", suspend: "nobody" },
    ...others,
  };
  const cwd = scratch({ "w.json": JSON.stringify({ tasks, global: { duration: 1 } }) });
  const stderr = expect.stringMatching(
    /late\[101\] waits for condvar late, last signalled by early/,
  );
  const args = ["run", "w.json", "--engine", "inline"];
  expect(await rtemu(args, { cwd })).toMatchObject({ status: 0, stderr });
  const checked = await rtemu([...args, "--check"], { cwd });
  expect(checked).toMatchObject({ status: 1, stderr });
  expect(checked.stderr).toContain(heading);
});

slowTest("rt-app's servers may wait once their finite clients are done", async () => {
  const tasks = {
    client: { loop: 2, sleep: 1000, resume: "server" },
    server: { suspend: "server", run: 100 },
  };
  const cwd = scratch({ "w.json": JSON.stringify({ tasks, global: { duration: 1 } }) });
  const result = await run("w.json", { cwd, engine: "inline", check: true });
  expect(result).toMatchObject({ end: "limit", failures: [], warnings: [] });
});
