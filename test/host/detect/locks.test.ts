import { describe, expect, test } from "vitest";
import * as os from "../../../userland/index.ts";
import { at, type Body, holding, runClean, runHere, takeCharge } from "../../kernel/support.ts";
import { runBody } from "../../support/guest.ts";

const { compute, Errno, Mutex, ms, RwLock, sleep, startThread } = os;

describe("deadlock", () => {
  test.each(["inline", "threads", "live"] as const)(
    "on %s, a cycle ends the run though others could go on",
    async (engine) => {
      const { failures, end } = await runBody(
        `const a = new Mutex(), b = new Spinlock(), both = new Barrier(2);
      yield* startThread(() => compute(Infinity), { cpus: [0] });
      yield* a.lock();
      const other = yield* startThread(function* other() {
        yield* b.lock();
        yield* both.wait();
        yield* a.lock();
      });
      yield* both.wait();
      yield* b.lock();`,
        { engine, cpus: 3 },
      );
      expect(end).toBe("deadlock");
      expect(failures.map(({ kind }) => kind)).toEqual(["deadlock"]);
      expect(failures[0].message.split("\n  ").sort()).toEqual([
        "deadlock: 2 threads wait for each other",
        "other[102] waits at program.ts:7 for mutex a, which program.ts[100] locked at program.ts:3",
        "program.ts[100] waits at program.ts:10 for spinlock b, which other[102] locked at program.ts:5",
      ]);
    },
  );

  test("a cycle may pass through a join", () => {
    const { failures } = runHere(function* () {
      const mutex = new Mutex("m");
      yield* mutex.lock();
      const child = yield* startThread(() => mutex.lock(), "child");
      yield* sleep(ms(1));
      yield* child.join();
    });
    expect(failures[0].message).toContain(
      "main[100] waits for child[101] to end\n  child[101] waits for mutex m",
    );
  });

  test("or through one of several readers, and a writer that is only waiting", () => {
    const { failures, durationMs } = runHere(function* () {
      const [table, mutex] = [new RwLock("table"), new Mutex()];
      yield* mutex.lock();
      yield* at(1, 10, () =>
        inOrder(
          () => table.readLock(),
          () => mutex.lock(),
        ),
      );
      yield* at(2, 10, () =>
        inOrder(
          () => table.readLock(),
          () => sleep(ms(100)),
        ),
      );
      yield* at(3, 20, () => table.writeLock());
      yield* sleep(ms(4));
      yield* table.readLock();
    });
    expect(durationMs).toBe(4);
    expect(failures[0].message).toMatch(/3 threads.*\n.*rwlock table, behind the writer p20/);
  });

  test("a timed wait on a condition that nobody signals times out at exactly 1 s", () => {
    runClean(function* () {
      const mutex = new Mutex();
      yield* mutex.lock();
      const limitNs = (yield* os.now()) + os.seconds(1);
      expect(yield* new os.CondVar().waitUntil(mutex, limitNs)).toBe(Errno.ETIMEDOUT);
      expect(yield* os.now()).toBe(1e9);
    });
  });

  test("a failed try, while the holder joins, is none", () => {
    runClean(function* () {
      const mutex = new Mutex();
      expect(yield* mutex.tryLock()).toBe(0);
      expect(yield* (yield* startThread(() => mutex.tryLock())).join()).toBe(Errno.EBUSY);
      yield* mutex.unlock();
    });
  });

  test("nor is a cycle with a timed wait in it, whose boosts end with it", () => {
    runClean(function* () {
      const [a, b] = [new Mutex({ protocol: "inherit" }), new Mutex({ protocol: "inherit" })];
      yield* a.lock();
      const other = yield* at(0, 50, () =>
        inOrder(
          () => b.lock(),
          () => holding(a, 1),
        ),
      );
      yield* sleep(ms(1));
      expect(yield* b.lockUntil(ms(5))).toBe(Errno.ETIMEDOUT);
      yield* a.unlock();
      yield* other.join();
      expect((yield* os.taskInfo(0))?.prio).toBe(120);
    });
  });
});

function* inOrder(...steps: Body[]) {
  for (const step of steps) yield* step();
}

describe("lock order", () => {
  /** Each word is a thread's nest of locks. After a letter, ? tries, ~ is timed, and ! reads. */
  function warningsOf(nests: string) {
    return runClean(function* () {
      const locks = new Map([..."abcgh"].map((name) => [name, new RwLock(name)]));
      for (const nest of nests.split(" ")) {
        const steps = [...nest.matchAll(/(\w)(\W?)/g)].map(([, name, how]) => ({
          lock: locks.get(name) as os.RwLock,
          how,
        }));
        yield* startThread(function* () {
          for (const { lock, how } of steps) {
            if (how === "?") yield* lock.tryWriteLock();
            else
              yield* how === "!"
                ? lock.readLock()
                : lock.writeLockUntil(how === "~" ? ms(99) : Infinity);
          }
          for (const { lock } of steps) yield* lock.unlock();
        }, nest);
        yield* sleep(ms(1));
      }
    }).warnings;
  }

  test.each([
    "ab ba",
    "ab bc ca",
    "a?b ba",
    "gab hba",
    "gab gba ab",
    "g!ab g!ba",
    "a!b ba",
    "a!b! b!a! ab",
    "acb ba",
  ])("%s is reported", (nests) =>
    expect(warningsOf(nests).map(({ kind }) => kind)).toEqual(["lock-order"]),
  );

  test.each([
    "ab ab bc ac",
    "ab ba?",
    "ab ba~",
    "gab gba",
    "gab g!ba",
    "gab gbc ca?",
    "gab bc gca",
    "a!b ba!",
    "a!b! b!a!",
  ])("%s is not", (nests) => expect(warningsOf(nests)).toEqual([]));

  test("the report has both orders", () => {
    expect(warningsOf("ab ba")[0].message.split("\n  ").slice(1)).toEqual([
      "ba[102] locked rwlock b, then rwlock a",
      "ab[101] locked rwlock a, then rwlock b",
    ]);
  });
});

describe("priority inversion", () => {
  function warningsWith(
    options: os.MutexOptions,
    intruder: [priority: number, computeNs: number, cpu: number],
  ) {
    const { warnings, failures } = runHere(
      function* () {
        yield* takeCharge();
        const mutex = new Mutex({ name: "m", ...options });
        yield* at(0, 10, () => holding(mutex, 50), [0]);
        yield* at(10, 30, () => holding(mutex, 1), [1]);
        yield* at(15, 40, () => compute(ms(10)), [0]);
        yield* at(20, intruder[0], () => compute(intruder[1]), [intruder[2]]);
        yield* sleep(ms(500));
      },
      { cpus: 2, limitNs: ms(400) },
    );
    expect(failures).toEqual([]);
    return warnings.map(({ message }) => message.split("\n  ").slice(1, 3).join("; "));
  }

  test("counts only the time that lower-priority tasks took from the holder", () => {
    expect(warningsWith({}, [20, ms(200), 0])).toEqual([
      "p30[102] waited 250 ms for mutex m, which p10[101] held; for 200 ms of that, the lower-priority p20[104] kept the holder from running",
    ]);
  });

  test("is reported when the run ends first", () => {
    expect(warningsWith({}, [20, Infinity, 0])[0]).toMatch(/waited 390 ms .* for 375 ms of that/);
  });

  test.each([
    ["inheritance", { protocol: "inherit" }, 20, 0],
    ["a ceiling", { ceiling: 30 }, 20, 0],
    ["a task above the waiter", {}, 35, 0],
    ["a task on another CPU", {}, 20, 1],
  ] as const)("there is none with %s", (_name, options, priority, cpu) => {
    expect(warningsWith(options, [priority, ms(200), cpu])).toEqual([]);
  });
});
