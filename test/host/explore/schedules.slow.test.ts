// Which schedules an exploration reaches, and which it must not.
import { describe, expect, test } from "vitest";
import { type ExploreOptions, explore, replay } from "../../../host/index.ts";
import { programOf } from "../../support/guest.ts";

function exploreBody(body: string, options: ExploreOptions = {}) {
  return explore({ program: programOf(body) }, { workers: 1, schedules: 600, ...options });
}

async function verdictOf(body: string, options: ExploreOptions = {}) {
  return (await exploreBody(body, options)).verdict;
}

/** Two threads with these options each add one to a counter, in two steps. */
function increments(one: string, other: string) {
  return `const n = new Atomic(0);
    function* add() { yield* n.store((yield* n.load()) + 1); }
    const threads = [yield* startThread(add, ${one}), yield* startThread(add, ${other})];
    for (const thread of threads) yield* thread.join();
    assert((yield* n.load()) === 2);`;
}

describe("priorities and affinity", () => {
  const pinned = increments("{ priority: 10, cpus: [1] }", "{ priority: 10, cpus: [1] }");

  test("equal FIFO threads on one CPU never interleave, unless priorities are ignored", async () => {
    expect(await exploreBody(pinned)).toMatchObject({ verdict: "pass", exhausted: true });
    const { verdict, token } = await exploreBody(pinned, { ignorePriorities: true });
    expect(verdict).toBe("assertion");
    expect(
      (await replay({ program: programOf(pinned) }, token as string, { check: true })).run.failures,
    ).toMatchObject([{ kind: "assertion" }]);
  });

  test("on two CPUs they do, and fair threads do on one", async () => {
    expect(
      await verdictOf(increments("{ priority: 10, cpus: [1] }", "{ priority: 20, cpus: [2] }")),
    ).toBe("assertion");
    expect(await verdictOf(increments("{}", "{}"), { cpus: 1 })).toBe("assertion");
  });

  test("a low thread cannot look into a high one's computation", async () => {
    const body = `const isBusy = new Atomic(false);
      yield* sched_setscheduler(0, Policy.SCHED_FIFO, 50);
      const low = yield* startThread(function* () { assert(!(yield* isBusy.load())); }, { priority: 1 });
      yield* isBusy.store(true); yield* compute(ms(1)); yield* isBusy.store(false);
      yield* low.join();`;
    expect(await verdictOf(body, { cpus: 1 })).toBe("pass");
    expect(await verdictOf(body, { cpus: 1, ignorePriorities: true })).toBe("assertion");
    expect(await verdictOf(body, { cpus: 2 })).toBe("assertion");
  });

  test("a timer can preempt between two steps", async () => {
    const body = `const n = new Atomic(0);
      const high = yield* startThread(function* () { yield* sleep(us(100)); assert((yield* n.load()) !== 1); }, { priority: 9 });
      yield* n.store(1); yield* n.store(2); yield* high.join();`;
    expect(await verdictOf(body, { cpus: 1, strategy: "exhaustive" })).toBe("assertion");
    expect(await verdictOf(body, { cpus: 1, jitter: 0 })).toBe("pass");
  });
});

describe("timing", () => {
  const sleepInsteadOfJoin = (duration: string) => `const isDone = new Atomic(false);
    yield* startThread(function* () { for (let i = 0; i < 20; i++) yield* compute(us(1)); yield* isDone.store(true); });
    yield* sleep(${duration}); assert(yield* isDone.load());`;

  test("a thread is held up for the jitter at most, however many steps it has", async () => {
    expect(await verdictOf(sleepInsteadOfJoin("us(400)"))).toBe("assertion");
    expect(await verdictOf(sleepInsteadOfJoin("us(521)"))).toBe("pass");
    expect(await verdictOf(sleepInsteadOfJoin("ms(5)"), { jitter: "5ms" })).toBe("assertion");
  });

  test("code on plain variables is reordered where computations tie", async () => {
    const body = `const order = [];
      const work = (name) => function* () { yield* compute(ms(1)); order.push(name); };
      for (const thread of [yield* startThread(work("a")), yield* startThread(work("b"))]) yield* thread.join();
      assert(order[0] === "a");`;
    expect(await verdictOf(body, { jitter: 0 })).toBe("assertion");
  });

  test("a miss that only the cost of an operation causes is found, as a run would find it", async () => {
    const body = `const n = new Atomic(0);
      yield* startJob(0, ms(1)); yield* n.store(1); yield* compute(ms(1)); yield* finishJob();`;
    const { verdict, token } = await exploreBody(body, { jitter: 0 });
    expect(verdict).toBe("deadline-miss");
    expect((await replay({ program: programOf(body) }, token as string)).verdict).toBe(verdict);
  });

  test("a task set with no slack passes", async () => {
    const tasks = [
      { C: 1, T: 2 },
      { C: 1, T: 4 },
      { C: 2, T: 8 },
    ];
    expect(await explore({ cpus: 1, duration: 80, tasks }, { workers: 1 })).toMatchObject({
      verdict: "pass",
      exhausted: true,
    });
  });

  test("a task set that depends on the order of equal priorities does not", async () => {
    const tasks = [
      { name: "urgent", C: 2, T: 10, D: 3, priority: 5 },
      { name: "lax", C: 2, T: 10, priority: 5 },
    ];
    const taskSet = { cpus: 1, duration: 50, tasks };
    const found = await explore(taskSet, { workers: 1 });
    expect(found).toMatchObject({
      verdict: "deadline-miss",
      message: expect.stringContaining("urgent"),
    });
    expect(found.schedules).toBeGreaterThan(1);
    const { run } = await replay(taskSet, found.token as string, { check: true });
    expect(run.failures).toMatchObject([{ kind: "deadline-miss" }]);
    expect((await explore(taskSet, { ignore: ["deadline-miss"], schedules: 50 })).verdict).toBe(
      "pass",
    );
  });

  test("overheads neither hide a bug nor break the kernel's invariants", async () => {
    const body = increments("{}", "{}");
    const sysctls = {
      "overhead.context_switch_ns": 3000,
      "overhead.ipi_ns": 700,
      "overhead.interrupt_ns": 900,
    };
    const { token } = await exploreBody(body, { cpus: 1, sysctls });
    expect(
      (await replay({ program: programOf(body) }, token as string, { check: true })).run.failures,
    ).toMatchObject([{ kind: "assertion" }]);
  });
});

describe("verdicts", () => {
  test("a race can be looked past, to the assertion that it breaks", async () => {
    const body = increments("{}", "{}").replace("Atomic", "Shared");
    expect(await verdictOf(body)).toBe("race");
    const { verdict, token } = await exploreBody(body, { ignore: ["race"] });
    expect(verdict).toBe("assertion");
    expect(
      (await replay({ program: programOf(body) }, token as string)).run.failures,
    ).toMatchObject([{ kind: "assertion" }]);
  });

  test.each([
    ["return 3;", "assertion", "exited with status 3"],
    ["null.field;", "assertion", "TypeError"],
    ["yield* pause();", "deadlock", "waits"],
    ["for (;;) yield* sleep(seconds(10));", "step-limit", "--for"],
    ["const n = new Atomic(0); for (;;) yield* n.add(1);", "step-limit", "still running"],
  ])("%s is %s", async (body, verdict, words) => {
    expect(await exploreBody(body, { maxSteps: 5000 })).toMatchObject({
      verdict,
      message: expect.stringContaining(words),
    });
  });

  test("with a duration, steps that let time pass have no limit", async () => {
    const body = "const n = new Atomic(0); for (;;) { yield* n.add(1); yield* sleep(ms(1)); }";
    expect(await verdictOf(body, { duration: "1s", maxSteps: 50, schedules: 5 })).toBe("pass");
  });

  test("a signal handler can run at any step", async () => {
    const body = `const n = new Atomic(0); const pid = yield* getpid();
      yield* sigaction(Signal.SIGUSR1, function* () { assert((yield* n.load()) !== 1); });
      const sender = yield* startThread(function* () { yield* kill(pid, Signal.SIGUSR1); });
      yield* n.store(1); yield* n.store(2); yield* sender.join();`;
    expect(await verdictOf(body, { strategy: "exhaustive" })).toBe("assertion");
    expect(await verdictOf(body.replace("!== 1", "<= 2"))).toBe("pass");
  });

  test("scripts are explored too", async () => {
    const script = "sleep 0.001 & first=$!\nsleep 0.001\nkill $first || exit 0\nexit 1\n";
    expect((await explore({ script }, { workers: 1, schedules: 200 })).verdict).toBe("assertion");
    expect(
      (await explore({ script: "echo a &\necho b &\nwait\n" }, { schedules: 50 })).verdict,
    ).toBe("pass");
  });

  test.each([
    "yield* new Atomic(0).store(Math.random());",
    "yield* compute(1 + Math.random() * 1e6);",
    "globalThis.runs = (globalThis.runs ?? 0) + 1; assert(globalThis.runs !== 1);",
  ])("%s is reported as nondeterministic", async (body) => {
    await expect(exploreBody(body)).rejects.toThrow(/nondeterministic/);
  });
});

describe("field case 1: pinning", () => {
  test.each(["{}", "{ priority: 10 }"])(
    "each thread with %s runs on its CPU, on every schedule",
    async (options) => {
      const body = `const threads = []; const pinned = [0, 1, 2, 3].map(() => new Semaphore(0));
      for (let cpu = 0; cpu < 4; cpu++) {
        threads.push(yield* startThread(function* () { yield* pinned[cpu].wait(); return yield* sched_getcpu(); }, ${options}));
        assert((yield* sched_setaffinity(threads[cpu].tid, [cpu])) === 0);
        yield* pinned[cpu].post();
      }
      for (let cpu = 0; cpu < 4; cpu++) assert((yield* threads[cpu].join()) === cpu);`;
      expect(await verdictOf(body, { schedules: 2000 })).toBe("pass");
    },
  );

  test("a thread that pins itself to an idle CPU is there when the call returns", async () => {
    const body = `const mover = yield* startThread(function* () {
        yield* sched_setaffinity(0, [0]); assert((yield* sched_getcpu()) === 0);
      }, { cpus: [1] });
      yield* mover.join();`;
    expect(await exploreBody(body)).toMatchObject({ verdict: "pass", exhausted: true });
  });
});

describe("field case 7: no deadlock on any schedule", () => {
  test.each([
    `const m = new Mutex(); const c = new CondVar(); yield* m.lock();
     while ((yield* c.waitUntil(m, seconds(1))) !== Errno.ETIMEDOUT);
     const lateNs = (yield* now()) - seconds(1); assert(lateNs >= 0 && lateNs <= us(501));`,
    `const m = new Mutex();
     const child = yield* startThread(function* () { if ((yield* m.tryLock()) === 0) yield* m.unlock(); });
     const hasIt = (yield* m.tryLock()) === 0; yield* child.join(); if (hasIt) yield* m.unlock();`,
  ])("%s", async (body) => {
    expect(await exploreBody(body)).toMatchObject({ verdict: "pass", exhausted: true });
  });

  test("with no hold-ups or spurious wake-ups, a timed wait ends exactly at its time", async () => {
    const body = `const m = new Mutex(); const c = new CondVar(); yield* m.lock();
      assert((yield* c.waitUntil(m, seconds(1))) === Errno.ETIMEDOUT); assert((yield* now()) === seconds(1));`;
    const found = await exploreBody(body, { jitter: 0, strictWakeups: true });
    expect(found).toMatchObject({ verdict: "pass", exhausted: true });
  });
});

describe("field case 8: spinning", () => {
  const spinner = (turn: string) => `const flag = new Atomic(false); const m = new Mutex();
    const a = yield* startThread(function* () { while (!(yield* flag.load())) { ${turn} } }, { name: "A", cpus: [0] });`;
  const setter = (work: string) =>
    `yield* startThread(function* () { ${work}; yield* flag.store(true); }, { name: "B", cpus: [1] });`;

  test.each([
    ["", ""],
    ["", "yield* compute(seconds(1))"],
    ["yield* sched_yield()", "yield* sleep(ms(10))"],
    ["yield* compute(100)", "yield* compute(ms(50))"],
    ["yield* m.lock(); yield* m.unlock()", "yield* sleep(seconds(1))"],
  ])("a loop of { %s } ends once B has done { %s }", async (turn, work) => {
    const body = `${spinner(turn)} ${setter(work)} yield* a.join(); assert((yield* now()) < ms(1001));`;
    const { verdict, report } = await exploreBody(body, { schedules: 12 });
    expect(verdict, report).toBe("pass");
  });

  test("spins that end do not add up to the step limit", async () => {
    const body = `const lock = new Atomic(0);
      function* user() {
        for (let round = 0; round < 15; round++) {
          while (yield* lock.exchange(1));
          yield* compute(ms(1)); yield* lock.store(0); yield* compute(us(600));
        }
      }
      for (const thread of [yield* startThread(user), yield* startThread(user)]) yield* thread.join();`;
    expect(await verdictOf(body, { maxSteps: 10_000, schedules: 4 })).toBe("pass");
  });

  test("the exhaustive search comes to an end, and says what it left out", async () => {
    const { exhausted, report } = await exploreBody(
      `${spinner("")} ${setter("")} yield* a.join();`,
      { strategy: "exhaustive" },
    );
    expect(exhausted).toBe(true);
    expect(report).toContain("each loop that polls");
  });

  test("without B it is a step limit that names A, and replays from a short token", async () => {
    const source = { program: programOf(`${spinner("")} yield* a.join();`) };
    const found = await explore(source, { workers: 1 });
    expect(found.verdict).toBe("step-limit");
    expect(found.message).toMatch(/^step limit: A\[101\] was still spinning.* program.ts:2/);
    expect(found.token?.length).toBeLessThan(40);
    expect(found.report.split("\n").length).toBeLessThan(20);
    const replayed = await replay(source, found.token as string);
    expect(replayed.message).toBe(found.message);
    expect(JSON.stringify(replayed.steps)).toBe(JSON.stringify(found.steps));
  });

  test("a loop that gives up too soon is found, and one that watches the clock ends", async () => {
    const givesUp = `const flag = new Atomic(false); ${setter("")}
      let tries = 0; while (!(yield* flag.load())) assert(++tries < 50);`;
    expect(await verdictOf(givesUp)).toBe("assertion");
    const watches =
      "const flag = new Atomic(false); while (!(yield* flag.load()) && (yield* now()) < seconds(2));";
    expect(await verdictOf(watches, { schedules: 600 })).toBe("pass");
  });
});
