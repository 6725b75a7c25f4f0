import { describe, expect, test } from "vitest";
import * as os from "../../../userland/index.ts";
import { execImage } from "../../../userland/lib/process.ts";
import { runBody } from "../../support/guest.ts";
import {
  at,
  FREE,
  holding,
  imageOf,
  nowMs,
  priorityOf,
  runClean,
  runHere,
  spawnBody,
  takeCharge,
} from "../support.ts";

const { compute, Errno, Mutex, ms, Policy, Signal, sleep, sleepUntil, startThread } = os;

const inheriting = () => new Mutex({ protocol: "inherit" });

describe("priority inheritance", () => {
  test("passes down a chain across cores, and is taken back link by link", () => {
    runClean(
      function* () {
        yield* takeCharge();
        const [a, b] = [inheriting(), inheriting()];
        const low = yield* at(0, 10, () => holding(a, 10), [0]);
        const middle = yield* at(
          1,
          20,
          function* () {
            yield* b.lock();
            yield* holding(a, 5);
            yield* b.unlock();
          },
          [1],
        );
        const high = yield* at(2, 50, () => holding(b, 1), [2]);
        for (const cpu of [0, 1]) yield* at(3, 40, () => compute(ms(100)), [cpu]);
        yield* sleepUntil(ms(5));
        expect([yield* priorityOf(low.tid), yield* priorityOf(middle.tid)]).toEqual([50, 50]);
        yield* sleepUntil(ms(12));
        expect([yield* priorityOf(low.tid), yield* priorityOf(middle.tid)]).toEqual([10, 50]);
        expect(yield* high.join()).toBe(15);
        expect(yield* priorityOf(middle.tid)).toBe(20);
      },
      { cpus: 3, ...FREE },
    );
  });

  test("follows the present waiters of every lock that is held", () => {
    runClean(function* () {
      const [a, b] = [inheriting(), inheriting()];
      yield* os.sched_setscheduler(0, Policy.SCHED_FIFO, 5);
      yield* a.lock();
      yield* b.lock();
      yield* at(0, 20, () => holding(a, 1));
      const other = yield* at(0, 30, () => holding(b, 1));
      const doomed = yield* at(0, 40, () => holding(a, 1));
      yield* at(0, 50, () => a.lockUntil(ms(2)));
      yield* sleepUntil(ms(1));
      const seen = [yield* priorityOf(0)];
      for (const change of [
        () => sleepUntil(ms(3)),
        () => doomed.cancel(),
        () => os.sched_setparam(other.tid, 60),
        () => b.unlock(),
        () => a.unlock(),
      ]) {
        yield* change();
        seen.push(yield* priorityOf(0));
      }
      expect(seen).toEqual([50, 40, 30, 60, 20, 5]);
    });
  });

  test("a thread that unlocks and locks again is not held up by a lower waiter", () => {
    runClean(function* () {
      yield* takeCharge();
      const mutex = inheriting();
      const high = yield* at(0, 50, function* () {
        yield* mutex.lock();
        yield* sleep(ms(2));
        yield* mutex.unlock();
        return yield* holding(mutex, 1);
      });
      const low = yield* at(1, 10, () => holding(mutex, 10));
      expect([yield* high.join(), yield* low.join()]).toEqual([2, 3]);
    }, FREE);
  });

  test("a deadline waiter lends the highest real-time priority", () => {
    runClean(function* () {
      const mutex = inheriting();
      yield* mutex.lock();
      yield* startThread(() => mutex.lock(), { runtimeNs: ms(1), periodNs: ms(10) });
      yield* sleep(ms(1));
      expect(yield* priorityOf(0)).toBe(99);
    });
  });
});

test("ceilings keep opposite lock orders from deadlocking on one CPU", () => {
  runClean(function* () {
    yield* takeCharge();
    const [a, b] = [new Mutex({ ceiling: 30 }), new Mutex({ ceiling: 40 })];
    const nested = (outer: os.Mutex, inner: os.Mutex) =>
      function* () {
        yield* outer.lock();
        yield* compute(ms(2));
        const priorities = [yield* priorityOf(0)];
        yield* inner.lock();
        priorities.push(yield* priorityOf(0));
        for (const mutex of [inner, outer]) {
          yield* mutex.unlock();
          priorities.push(yield* priorityOf(0));
        }
        return priorities;
      };
    const low = yield* at(0, 10, nested(a, b));
    const high = yield* at(1, 30, nested(b, a));
    expect(yield* low.join()).toEqual([30, 40, 30, 10]);
    expect(yield* high.join()).toEqual([40, 40, 40, 30]);
  });
});

describe("a holder that its budget throttles keeps the lock, and gets no extra time", () => {
  test.each(["none", "inherit"])("under rtmon, with protocol %s", async (protocol) => {
    const { console, failures, tasks } = await runBody(
      `const mutex = new Mutex({ protocol: "${protocol}" });
      yield* startThread(function* () {
        assert((yield* set_rtmon(0, 10, 100)) === 0);
        yield* mutex.lock();
        yield* compute(ms(15));
        yield* mutex.unlock();
      }, { name: "holder", priority: 10, cpus: [1] });
      yield* sched_setscheduler(0, Policy.SCHED_FIFO, 90);
      yield* sleep(ms(1));
      yield* mutex.lock();
      yield* print(yield* now());`,
      { cpus: 2 },
    );
    expect(failures).toEqual([]);
    expect(console).toEqual([String(ms(105))]);
    expect(tasks.find(({ name }) => name === "holder")?.throttles).toBe(1);
  });

  test("under SCHED_DEADLINE", () => {
    runClean(function* () {
      const mutex = inheriting();
      yield* startThread(() => holding(mutex, 15), { runtimeNs: ms(10), periodNs: ms(100) });
      expect(yield* (yield* at(1, 90, () => holding(mutex, 1))).join()).toBe(105);
    }, FREE);
  });
});

describe("a holder that is killed", () => {
  const shared = (robust: boolean) => new Mutex({ name: "bus", processShared: true, robust });
  const killHolder = (robust: boolean) =>
    function* () {
      const pid = yield* spawnBody("holder", () => holding(shared(robust), 100));
      yield* at(5, 50, () => os.kill(pid, Signal.SIGKILL));
      yield* sleep(ms(1));
      const mutex = shared(robust);
      expect([yield* mutex.lock(), yield* nowMs()]).toEqual([Errno.EOWNERDEAD, expect.closeTo(5)]);
      expect([yield* mutex.consistent(), yield* mutex.unlock(), yield* mutex.destroy()]).toEqual([
        0, 0, 0,
      ]);
    };

  test("passes a robust mutex on, to another process too", () => {
    runClean(killHolder(true), { cpus: 2 });
  });

  test("strands the waiters of any other, which is a deadlock", () => {
    const { failures, durationMs } = runHere(killHolder(false), { cpus: 2 });
    expect(durationMs).toBe(5);
    expect(failures.map(({ message }) => message)).toEqual([
      "deadlock: a lock's holder has ended\n  main[100] waits for mutex bus, which holder[101] locked and never unlocked before it ended",
    ]);
  });

  test("leaves a timed waiter to time out", () => {
    runClean(function* () {
      const mutex = inheriting();
      const holder = yield* startThread(() => holding(mutex, 100));
      const waiter = yield* at(1, 50, () => mutex.lockUntil(ms(20)));
      yield* at(2, 60, () => holder.cancel());
      expect(yield* waiter.join()).toBe(Errno.ETIMEDOUT);
    });
  });

  test("together with its waiters is no deadlock", () => {
    runClean(function* () {
      const pid = yield* spawnBody("victim", function* () {
        const mutex = inheriting();
        yield* mutex.lock();
        yield* at(0, 10, () => mutex.lock());
        yield* os.pause();
      });
      yield* sleep(ms(1));
      yield* os.kill(pid, Signal.SIGKILL);
      expect((yield* os.waitpid(pid))?.signal).toBe(Signal.SIGKILL);
    });
  });

  test("makes every waiter fail if the next holder does not repair it", () => {
    runClean(function* () {
      const mutex = new Mutex({ robust: true });
      const holder = yield* startThread(() => holding(mutex, 100));
      const waiters = [];
      for (const priority of [10, 30, 20]) {
        waiters.push(
          yield* at(1, priority, function* () {
            return [yield* mutex.lock(), yield* mutex.unlock()];
          }),
        );
      }
      yield* at(2, 60, () => holder.cancel());
      const lost = [Errno.ENOTRECOVERABLE, Errno.EPERM];
      for (const expected of [lost, [Errno.EOWNERDEAD, 0], lost]) {
        expect(yield* waiters.shift().join()).toEqual(expected);
      }
    });
  });
});

test("exec frees the old program's objects, waiters and boost", () => {
  const { failures, console, usage } = runHere(function* () {
    const mutex = inheriting();
    yield* mutex.lock();
    yield* new os.MessageQueue(1).send("left over");
    yield* at(0, 70, () => mutex.lock());
    yield* sleep(ms(1));
    yield* execImage(
      imageOf("next", function* () {
        yield* os.print(yield* new os.Shared(7).load(), (yield* os.taskInfo(0))?.prio);
      }),
    );
  });
  expect([failures, console]).toEqual([[], ["7 120"]]);
  expect(usage).toEqual({ objects: 0, ownerships: 0, messages: 0, waiters: 0 });
});

test("a spinlock's waiter uses its CPU until the very instant of the unlock", () => {
  const { tasks } = runClean(
    function* () {
      const lock = new os.Spinlock();
      yield* at(0, 10, () => holding(lock, 60_000), [0]);
      const spinner = yield* at(1, 20, () => holding(lock, 0), [1]);
      yield* at(2, 30, () => compute(ms(5)), [1]);
      expect(yield* spinner.join()).toBe(60_000);
    },
    { cpus: 3, ...FREE },
  );
  expect(tasks.find(({ name }) => name === "p20")?.cpuMs).toBe(60_000 - 1 - 5);
});

test("a spinner that starves the holder on its own CPU is reported", () => {
  const { failures } = runHere(function* () {
    const lock = new os.Spinlock("lock");
    yield* takeCharge();
    yield* at(0, 10, () => holding(lock, 5));
    yield* (yield* at(1, 20, () => holding(lock, 5))).join();
  });
  expect(failures[0].message).toContain("p20[102] spins for spinlock lock, which p10[101] held");
  expect(failures[0].message).toContain("p10[101] is ready, but gets no CPU");
});
