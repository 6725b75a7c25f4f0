// Programs on which a search could say "pass" wrongly, raise a false alarm, or report untruly.
import { describe, expect, test } from "vitest";
import { type ExploreOptions, explore, replay } from "../../../host/index.ts";
import { programOf } from "../../support/guest.ts";

/** `all(...)` runs its arguments as threads, each a body or a body with options, and joins them. */
function sourceOf(body: string) {
  const all = `function* all(...bodies) {
    const threads = [], results = [];
    for (const body of bodies) threads.push(yield* startThread(...[body].flat()));
    for (const thread of threads) results.push(yield* thread.join());
    return results;
  }`;
  return { program: `${programOf(body)}\n${all}` };
}

function search(body: string, options: ExploreOptions = {}) {
  return explore(sourceOf(body), { workers: 1, schedules: 600, ...options });
}

/** Also checks that the token gives the same failure. */
async function expectFailure(body: string, verdict: string, options: ExploreOptions = {}) {
  const found = await search(body, options);
  expect(found.verdict, found.report).toBe(verdict);
  const replayed = await replay(sourceOf(body), found.token as string, { engine: "inline" });
  expect(replayed).toMatchObject({ verdict, message: found.message, steps: found.steps });
  return found;
}

async function expectPass(body: string, options: ExploreOptions = {}) {
  const found = await search(body, options);
  expect(found.verdict, found.report).toBe("pass");
  return found;
}

const exhaustive = { strategy: "exhaustive" } as const;

describe("what is covered", () => {
  test("variables that processes share have ids of 53 bits, and conflict like any other", () =>
    expectFailure(
      `const state = new Atomic(0, { name: "state", processShared: true });
      yield* all(function* () { for (const value of [1, 2, 3, 0]) yield* state.store(value); },
        function* () { assert((yield* state.load()) !== 3); });`,
      "assertion",
      exhaustive,
    ));

  const jobWithSlack = (slack: string) => `const x = new Atomic(0);
    yield* all(function* a() { yield* startJob(ms(1), ms(1) + ${slack}); yield* x.add(1); yield* compute(ms(1)); yield* finishJob(); },
      function* b() { yield* sleepUntil(ms(1)); yield* x.add(1); });`;

  test.each(["mix", "exhaustive", "random"] as const)(
    "%s tries a hold-up though no other event is near",
    async (strategy) => {
      const { message } = await expectFailure(jobWithSlack("us(100)"), "deadline-miss", {
        strategy,
      });
      expect(message).toContain("at 1 ms, a[101] is held up for 500 us at program.ts:2");
    },
  );

  test("a job with more slack than the jitter passes", async () => {
    expect((await expectPass(jobWithSlack("us(502)"), exhaustive)).exhausted).toBe(true);
    await expectPass(jobWithSlack("us(100)"), { jitter: "90us" });
  });

  test("a lone thread that times its own calls is held up too", () =>
    expectFailure(
      "const t0 = yield* now(); yield* new Atomic(0).add(1); assert((yield* now()) - t0 < us(400));",
      "assertion",
      exhaustive,
    ));

  test("the default search goes on to orders that only plain variables tell apart", async () => {
    const body = `let a = 0, seen = 0; const p = new Atomic(0), q = new Atomic(0);
      yield* all(function* () { for (a = 0; a < 8; a++) yield* p.add(1); },
        function* () { for (let i = 0; i < 8; i++) { yield* q.add(1); if (i === 2) seen = a; if (i === 6) assert(!(seen === 6 && a === 8)); } });`;
    await expectFailure(body, "assertion", { schedules: 10_000 });
    const { bounds, report } = await expectPass(body, exhaustive);
    expect(bounds.assumptions.map(({ name }) => name)).toContain("plain-variables");
    expect(report).toContain("plain JavaScript variables");
  });

  test("placement varies, within a thread's affinity", async () => {
    const body = (options: string) => `const x = new Atomic(0);
      const [, cpu] = yield* all(function* () { yield* x.add(1); }, [function* () { return yield* sched_getcpu(); }, ${options}]);
      assert(cpu !== 1);`;
    await expectFailure(body("{}"), "assertion", exhaustive);
    await expectPass(body("{ cpus: [2, 3] }"), exhaustive);
  });

  test("a bound that cuts the search is named, and the default search goes beyond it", async () => {
    const body = `const flag = new Atomic(false);
      yield* all(function* () { yield* flag.store(true); },
        function* () { for (let i = 0; i < 10; i++) if (yield* flag.load()) return; assert(false); });`;
    const { bounds, report } = await expectPass(body, exhaustive);
    expect(bounds.cutBy).toEqual([{ name: "polling-loops", text: expect.stringContaining("4 ") }]);
    expect(report).toContain(bounds.cutBy[0].text);
    await expectFailure(body, "assertion");
  });

  test("a search that nothing cuts states its settings", async () => {
    const options = { cpus: 2, jitter: "1ms", duration: "1s", strictWakeups: true, ...exhaustive };
    expect((await expectPass("yield* new Atomic(0).add(1);", options)).bounds).toMatchObject({
      cpus: 2,
      jitterMs: 1,
      durationMs: 1000,
      strictWakeups: true,
      cutBy: [],
    });
  });

  test("a search that is interrupted at once claims nothing", async () => {
    const found = await search("", { signal: AbortSignal.abort() });
    expect(found).toMatchObject({ schedules: 0, interrupted: true, exhausted: false });
    expect(found.report).toBe("interrupted before any schedule had run.");
  });
});

describe("wake-ups as POSIX allows them", () => {
  const consumer = (keyword: string) =>
    `function* waiter() { yield* m.lock(); ${keyword} (!(yield* n.load())) yield* c.wait(m); assert((yield* n.load()) > 0); yield* m.unlock(); }`;
  const objects = "const m = new Mutex(), c = new CondVar(), n = new Shared(0);";

  test("`if` in place of `while` is found, unless wake-ups are strict", async () => {
    const body = (keyword: string) => `${objects} yield* all(${consumer(keyword)},
      function* () { yield* m.lock(); yield* n.store(1); yield* c.signal(); yield* m.unlock(); });`;
    const { report } = await expectFailure(body("if"), "assertion", exhaustive);
    expect(report).toContain("c.wait(m) returns spuriously");
    await expectPass(body("if"), { ...exhaustive, strictWakeups: true });
    expect((await expectPass(body("while"), exhaustive)).exhausted).toBe(true);
  });

  test("an item can be stolen from the waiter that it was signalled to", async () => {
    const body = `${objects} yield* all(${consumer("if")},
      function* () { yield* sleep(ms(10)); yield* m.lock(); yield* n.store(1); yield* c.signal(); yield* compute(ms(2)); yield* m.unlock();
        yield* m.lock(); yield* n.store(0); yield* m.unlock(); });`;
    await expectFailure(body, "assertion");
    await expectPass(body, { strictWakeups: true });
  });

  const relocks = (
    make: string,
    take: string,
    give: string,
  ) => `const l = ${make}, n = new Atomic(0);
    yield* l.${take}();
    const waiter = yield* startThread(function* () { yield* l.${take}(); yield* n.store(1); yield* l.${give}(); });
    yield* sleep(ms(10)); yield* l.${give}(); yield* l.${take}();
    assert((yield* n.load()) === 1); yield* l.${give}(); yield* waiter.join();`;

  test.each([
    ["new Mutex()", "lock", "unlock"],
    ["new Semaphore(1)", "wait", "post"],
  ])("a running thread takes a %s before the woken waiter", async (...words) => {
    const { report } = await expectFailure(relocks(...words), "assertion", exhaustive);
    expect(report).toContain("ahead of a woken waiter");
    await expectPass(relocks(...words), { ...exhaustive, strictWakeups: true });
  });

  test("a mutex with priority inheritance is handed over, as Linux does it", () =>
    expectPass(relocks('new Mutex({ protocol: "inherit" })', "lock", "unlock"), exhaustive));
});

describe("no false alarms", () => {
  const guarded = (state: string, enter: string, leave: string, threads = 2) => `${state}
    const n = new Shared(0), ids = [...Array(${threads}).keys()];
    yield* all(...ids.map((me) => function* () {
      const other = 1 - me;
      for (let round = 0; round < 2; round++) { ${enter}; yield* n.store((yield* n.load()) + 1); ${leave}; }
    }));
    assert((yield* n.load()) === 2 * ids.length);`;
  const flags = "const wants = [new Atomic(false), new Atomic(false)], turn = new Atomic(0);";
  const peterson = (enter: string) =>
    guarded(
      flags,
      `${enter}; while ((yield* wants[other].load()) && (yield* turn.load()) === other)`,
      "yield* wants[me].store(false)",
    );

  const SPIN_CODE = {
    "an SPSC ring": `const slot = [new Shared(0), new Shared(0)], head = new Atomic(0), tail = new Atomic(0);
      yield* all(function* () { for (let i = 0; i < 3; i++) { while (i - (yield* head.load()) >= 2); yield* slot[i % 2].store(i + 1); yield* tail.store(i + 1); } },
        function* () { for (let i = 0; i < 3; i++) { while ((yield* tail.load()) <= i); assert((yield* slot[i % 2].load()) === i + 1); yield* head.store(i + 1); } });`,
    "Peterson's lock": peterson("yield* wants[me].store(true); yield* turn.store(other)"),
    "Dekker's lock": guarded(
      flags,
      `yield* wants[me].store(true);
      while (yield* wants[other].load()) {
        if ((yield* turn.load()) === me) continue;
        yield* wants[me].store(false); while ((yield* turn.load()) !== me); yield* wants[me].store(true);
      }`,
      "yield* turn.store(other); yield* wants[me].store(false)",
    ),
    "the bakery lock": guarded(
      "const chooses = [0, 1, 2].map(() => new Atomic(false)), ticket = [0, 1, 2].map(() => new Atomic(0));",
      `yield* chooses[me].store(true);
      let mine = 0; for (const t of ticket) mine = Math.max(mine, yield* t.load());
      yield* ticket[me].store(++mine); yield* chooses[me].store(false);
      for (const j of ids) {
        while (yield* chooses[j].load());
        for (let t; (t = yield* ticket[j].load()) !== 0 && (t < mine || (t === mine && j < me)); );
      }`,
      "yield* ticket[me].store(0)",
      3,
    ),
    "a ticket lock that counts its tries": guarded(
      "const next = new Atomic(0), serving = new Atomic(0), tries = new Atomic(0);",
      "const mine = yield* next.add(1); while ((yield* serving.load()) !== mine) yield* tries.add(1)",
      "yield* serving.add(1)",
    ),
  };

  describe.each([1, 4])("on %i CPUs", (cpus) => {
    test.each(Object.entries(SPIN_CODE))("%s passes", (_, body) =>
      expectPass(body, { cpus, schedules: 150 }),
    );
  });

  test("Peterson's lock with its stores swapped does not", () =>
    expectFailure(peterson("yield* turn.store(other); yield* wants[me].store(true)"), "race"));

  const countedReads = (reads: number, deadline: string) => `const k = new Atomic(1);
    yield* all([function* () { yield* compute(ms(100)); }, { priority: 10, cpus: [1] }],
      [function* () { yield* startJob(0, ${deadline}); for (let i = 0; i < ${reads}; i++) yield* k.load(); yield* finishJob(); }, { priority: 10, cpus: [2] }]);`;

  test("a loop that only looks like a spin makes no job late", () =>
    expectPass(countedReads(5000, "ms(5)"), { schedules: 100 }));

  test("nor does one that is longer than half the step limit", () =>
    expectPass(countedReads(70_000, "ms(5)"), { schedules: 4 }));

  test("but its real cost does", () =>
    expectFailure(countedReads(5000, "us(10)"), "deadline-miss", { jitter: 0 }));
});

describe("reports", () => {
  test("only equal steps are folded, and calls show their arguments and results", async () => {
    const { report } = await search(`const n = new Atomic(0), lock = new Atomic(0);
      yield* lock.compareExchange(0, 1); yield* lock.compareExchange(0, 1);
      for (let i = 0; i < 20; i++) yield* n.store((yield* n.load()) + 1);
      for (let i = 0; i < 20; i++) yield* n.load();
      assert(false);`);
    expect(report).toContain("lock.compareExchange(0, 1) = 0, swapped");
    expect(report).toContain("lock.compareExchange(0, 1) = 1, not swapped");
    for (let value = 1; value <= 20; value++) expect(report).toContain(`n.store(${value})\n`);
    expect(report.match(/\.\.\. .*/g)).toEqual(["... the step above, 18 more times"]);
  });

  test("a miss names the throttling behind it", async () => {
    const body = `yield* sched_setattr(0, { policy: Policy.SCHED_DEADLINE, runtimeNs: ms(1), deadlineNs: ms(10), periodNs: ms(10) });
      yield* startJob(yield* now(), ms(5)); yield* compute(ms(2)); yield* finishJob();`;
    expect((await expectFailure(body, "deadline-miss")).message).toMatch(/at 1.* is throttled/);
  });

  test("a step limit names the spinner and the thread that it starves", async () => {
    const body = `const flag = new Atomic(false);
      yield* all([function* spinner() { while (!(yield* flag.load())); }, { priority: 20, cpus: [1] }],
        [function* setter() { yield* flag.store(true); }, { priority: 10, cpus: [1] }]);`;
    const { message } = await expectFailure(body, "step-limit", { maxSteps: 3000 });
    expect(message).toContain("spinner[101] is spinning, last at program.ts:2");
    expect(message).toContain("setter[102] is ready, but starves while spinner[101] has CPU 1");
  });
});
