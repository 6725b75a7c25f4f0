import fc from "fast-check";
import { expect, test } from "vitest";
import { MAX_SYNC_OBJECTS, SYNC_COST_NS, SyncCall } from "../../../kernel/abi/sync.ts";
import * as os from "../../../userland/index.ts";
import { runClean, runHere, spawnBody } from "../../kernel/support.ts";
import { runBody } from "../../support/guest.ts";
import { slowTest } from "../../support/slow.ts";

const { Atomic, Errno, Mutex, ms, Policy, Shared, startThread } = os;

test("a variable gives back every number, those that look like errors too", () => {
  const special = fc.constantFrom(-1, -4, -(2 ** 30), -0, Number.NaN, -Infinity, 2 ** 53);
  fc.assert(
    fc.property(fc.oneof(special, fc.double()), (value) => {
      runClean(function* () {
        const atomic = new Atomic(value);
        expect([yield* atomic.exchange(1), yield* atomic.load()]).toEqual([value, 1]);
        yield* atomic.store(value);
        expect([yield* atomic.load(), os.errno()]).toEqual([value, 0]);
      });
    }),
    { seed: 1, numRuns: 60 },
  );
});

test("atomics add and compare in one step, and a spin loop lets time pass", () => {
  runClean(
    function* () {
      const [count, isDone] = [new Atomic(0), new Atomic(false)];
      for (let index = 0; index < 3; index++) {
        yield* startThread(function* () {
          for (let round = 0; round < 100; round++)
            if ((yield* count.add(1)) === 299) yield* isDone.store(true);
        });
      }
      while (!(yield* isDone.load()));
      // 100 additions, the store, and the load that sees it.
      expect(yield* os.now()).toBe(102 * SYNC_COST_NS);
      expect([yield* count.compareExchange(1, 2), yield* count.compareExchange(300, 7)]).toEqual([
        300, 300,
      ]);
      expect(yield* count.load()).toBe(7);
    },
    { cpus: 4 },
  );
});

test("a queue gives copies of its messages, by priority and then in order", () => {
  fc.assert(
    fc.property(fc.array(fc.nat(3), { minLength: 1, maxLength: 12 }), (priorities) => {
      runClean(function* () {
        const queue = new os.MessageQueue(priorities.length);
        const messages = priorities.map((priority, index) => ({ priority, index }));
        for (const message of messages) yield* queue.send(message, message.priority);
        expect([yield* queue.trySend(0), yield* queue.length()]).toEqual([
          Errno.EAGAIN,
          messages.length,
        ]);
        for (const message of messages.toSorted((one, other) => other.priority - one.priority)) {
          expect(yield* queue.receive()).toEqual(message);
        }
        expect([yield* queue.tryReceive(), os.errno()]).toEqual([undefined, Errno.EAGAIN]);
      });
    }),
    { seed: 1, numRuns: 40 },
  );
});

test("a thread has its attributes from its first instant, and join gives its result", () => {
  const { tasks } = runClean(
    function* () {
      function* report() {
        return [
          yield* os.sched_getscheduler(0),
          yield* os.sched_getparam(0),
          yield* os.sched_getcpu(),
        ];
      }
      const thread = yield* startThread(report, {
        policy: Policy.SCHED_RR,
        priority: 7,
        cpus: [3],
      });
      expect(yield* thread.join()).toEqual([Policy.SCHED_RR, 7, 3]);
      expect([(yield* thread.join())[1], yield* thread.cancel()]).toEqual([7, Errno.ESRCH]);
    },
    { cpus: 4 },
  );
  expect(tasks[1]).toMatchObject({ name: "report", ranOn: [3] });
});

test("misuses give pthreads' error numbers", () => {
  runClean(function* () {
    const [lock, spinlock, mutex] = [
      new os.RwLock(),
      new os.Spinlock(),
      new Mutex({ type: "recursive" }),
    ];
    const errors = [
      [yield* lock.unlock(), Errno.EPERM],
      [yield* spinlock.unlock(), Errno.EPERM],
      [yield* new os.CondVar().wait(mutex), Errno.EPERM],
      [yield* mutex.consistent(), Errno.EINVAL],
      [yield* new os.Semaphore().tryWait(), Errno.EAGAIN],
      [yield* new os.MessageQueue(1).send(1, 32768), Errno.EINVAL],
      [(yield* lock.writeLock()) + (yield* lock.readLock()), Errno.EDEADLK],
      [yield* lock.tryReadLock(), Errno.EBUSY],
      [(yield* mutex.destroy()) + (yield* mutex.lock()), Errno.EINVAL],
    ];
    expect(errors.map(([got]) => got)).toEqual(errors.map(([, expected]) => expected));
    expect(os.errno()).toBe(0);
  });
});

const MISTAKES: [() => unknown, string][] = [
  [() => new Mutex({ protocl: "inherit" } as never), "the options are name, processShared, type"],
  [() => new Mutex({ protocol: "pi" as never }), "protocol must be one of none, inherit, ceiling"],
  [() => new Mutex({ protocol: "ceiling" }), "ceiling must be a whole number from 1 to 99"],
  [
    () => new Mutex({ protocol: "inherit", ceiling: 5 }),
    'with a ceiling, protocol must be "ceiling"',
  ],
  [() => new Mutex({ processShared: true }), "processShared needs a name"],
  [() => new Shared("text" as never), "must be a number or a boolean"],
  [() => new Shared(0, "x").store(true as never), "x: the value must be a number"],
  [() => new os.Barrier(0), "parties must be a whole number from 1"],
  [() => new os.CondVar().wait(undefined as never), "a CondVar needs a Mutex"],
  [() => new os.MessageQueue(1).send(undefined), "something that JSON can hold"],
  [() => startThread(os.pause, { priority: 100 }), "startThread: Invalid argument"],
  [() => startThread(os.pause, { cpus: [9] }), "startThread: Invalid argument"],
  [() => startThread(() => 1 as never), "must be a generator function"],
];

test.each(MISTAKES)("mistake %#: %s", (mistake, message) => {
  const { failures, usage } = runHere(function* () {
    yield* mistake() as os.Operation;
    yield* os.sleep(ms(1));
  });
  expect(failures).toMatchObject([
    { kind: "exception", message: expect.stringContaining(message) },
  ]);
  expect(usage.objects).toBe(0);
});

slowTest("the limit on objects is stated, and a process's objects go with it", () => {
  const { failures, console } = runHere(function* () {
    function* hoard() {
      for (;;) yield* new Shared(0).load();
    }
    yield* os.waitpid(yield* spawnBody("hoarder", hoard));
    yield* os.print(yield* new Shared(5).load());
  });
  expect(failures[0].message).toContain(
    `#${MAX_SYNC_OBJECTS + 1}: the machine holds ${MAX_SYNC_OBJECTS}`,
  );
  expect(console).toEqual(["5"]);
});

test("no raw call breaks the kernel, or reaches another process's objects", () => {
  const argument = fc.oneof(
    fc.integer({ min: -2, max: 10 }),
    fc.constantFrom(Number.NaN, Infinity, 0.5, 100, 101, 1e300),
  );
  const call = fc.tuple(
    fc.constantFrom(...Object.values(SyncCall)),
    fc.integer({ min: 0, max: 10 }),
    argument,
    argument,
    argument,
  );
  const calls = fc.array(call, { minLength: 10, maxLength: 30 });
  fc.assert(
    fc.property(fc.array(calls, { minLength: 3, maxLength: 3 }), (scripts) => {
      const { failures } = runHere(
        function* () {
          yield* new Shared(0).load();
          yield* new Atomic(0).load();
          yield* new os.Semaphore(1).value();
          yield* new os.MessageQueue(2).send(1);
          yield* new os.Barrier(2).destroy();
          yield* new os.CondVar().signal();
          for (const lock of [
            new Mutex(),
            new Mutex({ protocol: "inherit", robust: true }),
            new os.Spinlock(),
            new os.RwLock(),
          ])
            yield* lock.unlock();
          yield* spawnBody("stranger", function* () {
            expect([yield* os.syscall(SyncCall.Load, 1), os.errno()]).toEqual([-1, Errno.EINVAL]);
          });
          for (const script of scripts) {
            yield* startThread(function* () {
              for (const [nr, ...args] of script) yield* os.syscall(nr, ...args);
            });
          }
          yield* os.sleep(ms(1));
        },
        { cpus: 2 },
      );
      expect(failures.filter(({ kind }) => kind !== "deadlock" && kind !== "race")).toEqual([]);
    }),
    { seed: 1, numRuns: Number(process.env.RUNS ?? 200) },
  );
});

test("an object is named after its variable, or else its line", async () => {
  const { console } = await runBody(`const bus = new Mutex();
    const forks = [0, 1].map(() => new Mutex());
    yield* print(bus.name, ...forks.map(({ name }) => name), new Shared(0, "mine").name);`);
  expect(console).toEqual(["bus program.ts:2 program.ts:2#2 mine"]);
});

test.each(["count > 0", "count + 1", "count++"])("%s on a variable itself throws", async (use) => {
  const { failures } = await runBody(`let count = new Shared(1); ${use};`);
  expect(failures[0].message).toContain("count is not a plain value; read it with yield*");
});
