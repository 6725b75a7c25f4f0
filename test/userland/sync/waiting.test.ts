// What every kind of wait promises: priority order, exact timeouts, and no harm from signals.
import { describe, expect, test } from "vitest";
import * as os from "../../../userland/index.ts";
import { at, FREE, holding, nowMs, runClean, spawnBody, takeCharge } from "../../kernel/support.ts";
import { runBody } from "../../support/guest.ts";

const { Errno, ms, Signal, sleep, sleepUntil } = os;

interface Gate {
  /** Gives 0 or an error number. */
  pass(untilNs: number): os.Operation<number>;
  /** Lets one waiter through. */
  open(): os.Operation<unknown>;
}

function* lockGate(lock: (untilNs: number) => os.Operation<number>, unlock: Gate["open"]) {
  yield* lock(Infinity);
  let isOpen = false;
  return {
    *pass(untilNs: number) {
      return (yield* lock(untilNs)) || (yield* unlock());
    },
    *open() {
      if (!isOpen) yield* unlock();
      isOpen = true;
    },
  };
}

const GATES: Record<string, () => os.Operation<Gate>> = {
  mutex() {
    const mutex = new os.Mutex();
    return lockGate(
      (untilNs) => mutex.lockUntil(untilNs),
      () => mutex.unlock(),
    );
  },
  rwlock() {
    const lock = new os.RwLock();
    return lockGate(
      (untilNs) => lock.writeLockUntil(untilNs),
      () => lock.unlock(),
    );
  },
  *condvar() {
    const [mutex, condition] = [new os.Mutex({ type: "errorcheck" }), new os.CondVar()];
    return {
      *pass(untilNs) {
        yield* mutex.lock();
        const error = yield* condition.waitUntil(mutex, untilNs);
        expect(yield* mutex.unlock()).toBe(0);
        return error;
      },
      open: () => condition.signal(),
    };
  },
  *semaphore() {
    const semaphore = new os.Semaphore();
    return { pass: (untilNs) => semaphore.waitUntil(untilNs), open: () => semaphore.post() };
  },
  *"empty queue"() {
    const queue = new os.MessageQueue(1);
    return {
      *pass(untilNs) {
        return (yield* queue.receiveUntil(untilNs)) === undefined ? os.errno() : 0;
      },
      open: () => queue.send("go"),
    };
  },
  *"full queue"() {
    const queue = new os.MessageQueue(1);
    yield* queue.send("first");
    return { pass: (untilNs) => queue.sendUntil("next", untilNs), open: () => queue.receive() };
  },
};

describe.each(Object.entries(GATES))("waiters on a %s", (name, makeGate) => {
  test("go in order of priority, then of arrival, without the killed; only a lock sorts them again", () => {
    runClean(function* () {
      yield* takeCharge();
      const gate = yield* makeGate();
      const order: number[] = [];
      const threads = [];
      for (const [index, priority] of [10, 30, 20, 30, 40, 5].entries()) {
        threads.push(
          yield* at(index, priority, function* () {
            yield* gate.pass(Infinity);
            order.push(index);
          }),
        );
      }
      yield* sleep(ms(10));
      yield* threads[4].cancel();
      yield* os.sched_setparam(threads[5].tid, 25);
      for (let turn = 0; turn < 5; turn++) {
        yield* gate.open();
        yield* sleep(ms(1));
      }
      expect(order).toEqual(/mutex|rwlock/.test(name) ? [1, 3, 5, 2, 0] : [1, 3, 2, 0, 5]);
    });
  });

  test("time out exactly, whatever handlers and stops come in between", () => {
    runClean(function* () {
      const pid = yield* spawnBody("waiter", function* () {
        const gate = yield* makeGate();
        let handled = 0;
        yield* os.sigaction(Signal.SIGUSR1, function* () {
          handled++;
        });
        const waiter = yield* os.startThread(function* () {
          return [yield* gate.pass(os.seconds(1)), yield* os.now()];
        });
        yield* at(10, 50, () => os.kill(waiter.tid, Signal.SIGUSR1));
        expect([...(yield* waiter.join()), handled]).toEqual([Errno.ETIMEDOUT, 1e9, 1]);
      });
      for (const signal of [Signal.SIGSTOP, Signal.SIGCONT]) {
        yield* sleep(ms(100));
        yield* os.kill(pid, signal);
      }
      expect((yield* os.waitpid(pid))?.status).toBe(0);
    }, FREE);
  });

  test("miss nothing while they run a signal handler", () => {
    runClean(function* () {
      yield* takeCharge();
      const gate = yield* makeGate();
      yield* os.sigaction(Signal.SIGUSR1, () => sleep(ms(10)));
      const waiter = yield* at(0, 10, () => gate.pass(Infinity));
      yield* sleepUntil(ms(1));
      yield* os.kill(waiter.tid, Signal.SIGUSR1);
      yield* sleepUntil(ms(5));
      yield* gate.open();
      expect([yield* waiter.join(), yield* nowMs()]).toEqual([0, 11]);
    }, FREE);
  });
});

test("a stopped waiter keeps nobody from a lock, and gets it when it continues", () => {
  runClean(function* () {
    const open = () => new os.Mutex({ name: "shared", processShared: true });
    const mutex = open();
    yield* mutex.lock();
    const pid = yield* spawnBody("stopped", () => holding(open(), 1));
    yield* sleep(ms(1));
    const second = yield* os.startThread(() => holding(mutex, 1));
    yield* sleepUntil(ms(2));
    yield* os.kill(pid, Signal.SIGSTOP);
    yield* mutex.unlock();
    expect(yield* second.join()).toBe(2);
    yield* os.kill(pid, Signal.SIGCONT);
    expect([(yield* os.waitpid(pid))?.state, yield* mutex.destroy()]).toEqual(["exited", 0]);
  }, FREE);
});

test("a broadcast wakes all in priority order, and the variable may be destroyed at once", () => {
  runClean(
    function* () {
      yield* takeCharge();
      const [mutex, condition] = [new os.Mutex(), new os.CondVar()];
      const order: number[] = [];
      for (const priority of [20, 10, 40, 30]) {
        yield* at(0, priority, function* () {
          yield* mutex.lock();
          order.push(priority + (yield* condition.wait(mutex)));
          yield* mutex.unlock();
        });
      }
      yield* sleep(ms(1));
      expect(yield* condition.destroy()).toBe(Errno.EBUSY);
      yield* condition.broadcast();
      expect(yield* condition.destroy()).toBe(0);
      yield* sleep(ms(1));
      expect(order).toEqual([40, 30, 20, 10]);
    },
    { cpus: 3 },
  );
});

test("a barrier opens for each full party, with neither the killed nor the interrupted miscounted", () => {
  runClean(function* () {
    yield* takeCharge();
    const barrier = new os.Barrier(3);
    yield* os.sigaction(Signal.SIGUSR1, () => sleep(ms(1)));
    function* twice() {
      return [yield* barrier.wait(), yield* nowMs(), yield* barrier.wait()];
    }
    const [doomed, first] = [yield* at(0, 10, twice), yield* at(0, 30, twice)];
    const [second, third] = [yield* at(5, 20, twice), yield* at(9, 15, twice)];
    yield* sleepUntil(ms(1));
    yield* doomed.cancel();
    yield* os.kill(first.tid, Signal.SIGUSR1);
    expect(yield* first.join()).toEqual([false, 9, false]);
    expect(yield* second.join()).toEqual([false, 9, false]);
    expect(yield* third.join()).toEqual([true, 9, true]);
  }, FREE);
});

test("readers share a lock, and queue only behind a writer that is not below them", () => {
  runClean(
    function* () {
      yield* takeCharge();
      const lock = new os.RwLock();
      const reader = { lock: () => lock.readLock(), unlock: () => lock.unlock() };
      const writer = { lock: () => lock.writeLock(), unlock: () => lock.unlock() };
      const threads = [
        yield* at(0, 10, () => holding(reader, 10)),
        yield* at(1, 20, () => holding(writer, 5)),
        yield* at(2, 20, () => holding(reader, 5)),
        yield* at(3, 30, () => holding(reader, 5)),
        yield* at(4, 15, () => holding(reader, 5)),
      ];
      for (const [index, gotMs] of [0, 10, 15, 3, 15].entries()) {
        expect(yield* threads[index].join()).toBe(gotMs);
      }
    },
    { cpus: 4, ...FREE },
  );
});

test("a futex sleeps only while its word is as expected", () => {
  const { FUTEX_WAIT, FUTEX_WAKE, FUTEX_LOCK_PI } = os.FutexOp;
  runClean(function* () {
    const word = new os.Atomic(1);
    const failure = (result: number) => (result === -1 ? os.errno() : "no error");
    expect(failure(yield* os.futex(word, FUTEX_WAIT, 0))).toBe(Errno.EAGAIN);
    expect(failure(yield* os.futex(word, FUTEX_WAIT, 1, ms(1)))).toBe(Errno.ETIMEDOUT);
    const waiter = yield* at(0, 10, () => os.futex(word, FUTEX_WAIT, 1));
    yield* sleep(ms(1));
    expect(failure(yield* os.futex(word, FUTEX_LOCK_PI))).toBe(Errno.EINVAL);
    expect([yield* os.futex(word, FUTEX_WAKE, 5), yield* waiter.join()]).toEqual([1, 0]);
  });
});

test("a barrier may be destroyed once it opens, though a party is in a signal handler", () => {
  runClean(function* () {
    const barrier = new os.Barrier(2);
    yield* os.sigaction(Signal.SIGUSR1, () => sleep(ms(10)));
    const party = yield* at(0, 10, () => barrier.wait());
    yield* sleep(ms(1));
    yield* os.kill(party.tid, Signal.SIGUSR1);
    yield* sleep(ms(1));
    expect([yield* barrier.wait(), yield* barrier.destroy()]).toEqual([true, 0]);
    expect(yield* party.join()).toBe(false);
  });
});

test.each(["inline", "threads", "live"] as const)(
  "on %s, no wake-up is lost when every primitive is used at once, under a rain of signals",
  async (engine) => {
    const { failures, console } = await runBody(
      `const ROUNDS = ${Number(process.env.RUNS ?? 60)}, THREADS = 6;
      const mutex = new Mutex({ protocol: "inherit" }), changed = new CondVar(), turn = new Shared(0);
      const spinlock = new Spinlock(), table = new RwLock(), units = new Semaphore(1);
      const queue = new MessageQueue(2), barrier = new Barrier(THREADS);
      const counts = [0, 0, 0].map((zero) => new Shared(zero));
      function* guarded(count, lock, unlock) {
        yield* lock;
        yield* count.store((yield* count.load()) + 1);
        yield* unlock;
      }
      function* work(index) {
        for (let round = 0; round < ROUNDS; round++) {
          yield* guarded(counts[0], spinlock.lock(), spinlock.unlock());
          yield* guarded(counts[1], table.writeLock(), table.unlock());
          yield* guarded(counts[2], units.wait(), units.post());
          yield* table.readLock();
          yield* counts[1].load();
          yield* table.unlock();
          yield* index % 2 ? queue.send(round) : queue.receive();
          yield* mutex.lock();
          while ((yield* turn.load()) % THREADS !== index) yield* changed.wait(mutex);
          yield* turn.store((yield* turn.load()) + 1);
          yield* changed.broadcast();
          yield* mutex.unlock();
          yield* barrier.wait();
        }
      }
      yield* sigaction(Signal.SIGUSR1, () => compute(20));
      const threads = [];
      for (let index = 0; index < THREADS; index++) threads.push(yield* startThread(() => work(index)));
      yield* startThread(function* () {
        for (let shot = 0; shot < ROUNDS * 10; shot++) {
          yield* sleep(35);
          yield* kill(threads[shot % THREADS].tid, Signal.SIGUSR1);
        }
      }, { priority: 1 });
      for (const thread of threads) yield* thread.join();
      for (const count of [...counts, turn]) yield* print((yield* count.load()) / ROUNDS);`,
      { engine, cpus: 3 },
    );
    expect(failures).toEqual([]);
    expect(console).toEqual(["6", "6", "6", "6"]);
  },
);
