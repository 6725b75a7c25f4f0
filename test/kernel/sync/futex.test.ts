// Futexes and message queues, against Linux's kernel/futex/ and ipc/mqueue.c.
import { describe, expect, test } from "vitest";
import { explore, run } from "../../../host/index.ts";
import * as os from "../../../userland/index.ts";
import { fixture } from "../../support/cli.ts";
import { programOf } from "../../support/guest.ts";
import { at, FREE, priorityOf, runClean, runHere, spawnBody, takeCharge } from "../support.ts";

const { Atomic, Errno, futex, MessageQueue, ms, Signal, sleep, startThread } = os;
const { FUTEX_WAIT, FUTEX_WAKE, FUTEX_LOCK_PI, FUTEX_TRYLOCK_PI, FUTEX_UNLOCK_PI } = os.FutexOp;
const [WAITERS, OWNER_DIED] = [0x80000000, 0x40000000];

/** The call's result, or its negated errno. */
function* call(...args: Parameters<typeof futex>) {
  const result = yield* futex(...args);
  return result < 0 ? -os.errno() : result;
}

async function outputOf(name: string, args: string[] = []) {
  const program = fixture(`linux/cases/${name}`);
  const result = await run({ program }, { args, engine: "inline", cpus: 1, check: true });
  expect(result.failures).toEqual([]);
  return result.console;
}

test("pi-futex-owner-exits.ts", async () => {
  expect(await outputOf("pi-futex-owner-exits.ts")).toEqual(["got the lock"]);
  expect(await outputOf("pi-futex-owner-exits.ts", ["late"])).toEqual(["No such process"]);
});

test("futex-queue.ts", async () => {
  expect(await outputOf("futex-queue.ts")).toEqual([
    "FUTEX_WAKE 1: 1",
    "  first (20) woken",
    "FUTEX_WAKE 0: 1",
    "  second (10, raised to 30 while it waits) woken",
    "the sender's tryReceive: undefined",
    "  the receiver got request",
  ]);
});

describe("a PI futex", () => {
  test("passes from a dead owner to its waiter, with FUTEX_OWNER_DIED until it is unlocked", () => {
    runClean(function* () {
      const word = new Atomic(0);
      yield* at(0, 10, function* () {
        yield* futex(word, FUTEX_LOCK_PI);
        yield* sleep(ms(2));
      });
      yield* sleep(ms(1));
      expect(yield* call(word, FUTEX_LOCK_PI)).toBe(0);
      expect(yield* word.load()).toBe(WAITERS + OWNER_DIED + (yield* os.gettid()));
      expect([yield* call(word, FUTEX_UNLOCK_PI), yield* word.load()]).toEqual([0, 0]);
      expect([yield* call(word, FUTEX_LOCK_PI), yield* word.load()]).toEqual([0, 100]);
    });
  });

  test("gives ESRCH for an id that is nobody's, and can be repaired through its word", () => {
    runClean(function* () {
      const word = new Atomic(4242);
      expect(yield* call(word, FUTEX_TRYLOCK_PI)).toBe(-Errno.ESRCH);
      expect(yield* word.exchange(OWNER_DIED)).toBe(WAITERS + 4242);
      expect([yield* call(word, FUTEX_LOCK_PI), yield* word.load()]).toEqual([0, OWNER_DIED + 100]);
    });
  });

  test.each(["the owner", "another thread"])("is locked by an id that %s stores", (who) => {
    runClean(function* () {
      const word = new Atomic(0);
      if (who === "the owner") yield* word.compareExchange(0, 100);
      else yield* (yield* startThread(() => word.store(100))).join();
      expect(yield* call(word, FUTEX_LOCK_PI)).toBe(-Errno.EDEADLK);
      yield* at(0, 70, function* () {
        yield* futex(word, FUTEX_LOCK_PI);
        expect(yield* word.load()).toBe(WAITERS + (yield* os.gettid()));
        yield* futex(word, FUTEX_UNLOCK_PI);
      });
      yield* sleep(ms(1));
      expect([yield* priorityOf(0), yield* word.compareExchange(100, 0)]).toEqual([
        70,
        WAITERS + 100,
      ]);
      expect([yield* call(word, FUTEX_UNLOCK_PI), yield* word.load()]).toEqual([0, 0]);
      expect(yield* priorityOf(0)).toBeLessThan(0);
    });
  });

  test("is unlocked by clearing its word, and names the next owner at once", () => {
    runClean(function* () {
      yield* takeCharge();
      const word = new Atomic(0);
      yield* futex(word, FUTEX_LOCK_PI);
      expect(yield* word.compareExchange(100, 0)).toBe(100);
      expect(yield* call(word, FUTEX_UNLOCK_PI)).toBe(-Errno.EPERM);
      expect(yield* call(word, FUTEX_TRYLOCK_PI)).toBe(0);
      const next = yield* at(0, 10, () => call(word, FUTEX_LOCK_PI));
      yield* sleep(ms(1));
      yield* futex(word, FUTEX_UNLOCK_PI);
      expect([yield* word.load(), yield* next.join()]).toEqual([WAITERS + next.tid, 0]);
    });
  });

  test("refuses a word that was changed under its waiters, and waiters of the other kind", () => {
    runClean(function* () {
      const word = new Atomic(0);
      yield* futex(word, FUTEX_LOCK_PI);
      expect(yield* call(word, FUTEX_WAKE, 1)).toBe(0);
      expect(yield* call(word, FUTEX_WAIT, 100, ms(1))).toBe(-Errno.ETIMEDOUT);
      yield* at(0, 10, () => futex(word, FUTEX_LOCK_PI));
      expect(yield* call(word, FUTEX_WAKE, 1)).toBe(-Errno.EINVAL);
      yield* word.store(0);
      expect(yield* call(word, FUTEX_LOCK_PI)).toBe(-Errno.EINVAL);
    });
  });

  test("gives EDEADLK for a cycle of timed waits, and waits on after a signal handler", () => {
    runClean(function* () {
      const [a, b] = [new Atomic(0), new Atomic(0)];
      yield* os.sigaction(Signal.SIGUSR1, function* () {});
      yield* futex(a, FUTEX_LOCK_PI);
      const other = yield* at(0, 10, function* () {
        yield* futex(b, FUTEX_LOCK_PI);
        return yield* call(a, FUTEX_LOCK_PI, 0, ms(5));
      });
      expect(yield* call(b, FUTEX_LOCK_PI, 0, ms(3))).toBe(-Errno.EDEADLK);
      yield* os.kill(other.tid, Signal.SIGUSR1);
      expect(yield* other.join()).toBe(-Errno.ETIMEDOUT);
    });
  });

  test("deadlocks in a cycle through a plain mutex, which Linux cannot see", () => {
    const { failures } = runHere(function* () {
      const [word, mutex] = [new Atomic(0), new os.Mutex()];
      yield* mutex.lock();
      yield* at(0, 10, function* () {
        yield* futex(word, FUTEX_LOCK_PI);
        yield* mutex.lock();
      });
      yield* futex(word, FUTEX_LOCK_PI);
    });
    expect(failures.map(({ kind }) => kind)).toEqual(["deadlock"]);
  });

  test("with glibc's fast paths keeps threads apart in every schedule", async () => {
    const program = programOf(`
      const [word, total] = [new Atomic(0), new Shared(0)];
      function* add() {
        const tid = yield* gettid();
        if (yield* word.compareExchange(0, tid)) assert((yield* futex(word, ${FUTEX_LOCK_PI})) === 0);
        yield* total.store((yield* total.load()) + 1);
        if ((yield* word.compareExchange(tid, 0)) !== tid)
          assert((yield* futex(word, ${FUTEX_UNLOCK_PI})) === 0);
      }
      const other = yield* startThread(add);
      yield* add();
      yield* other.join();
      assert((yield* total.load()) === 2 && (yield* word.load()) === 0);`);
    const result = await explore({ program }, { strategy: "exhaustive", workers: 1 });
    expect([result.verdict, result.exhausted]).toEqual(["pass", true]);
  });
});

test("FUTEX_WAIT queues by a thread's own priority, and a queue by the inherited one", () => {
  for (const [kind, expected] of [
    ["futex", "plain"],
    ["queue", "boosted"],
  ]) {
    runClean(function* () {
      const [word, queue] = [new Atomic(0), new MessageQueue(1)];
      const mutex = new os.Mutex({ protocol: "inherit" });
      const order: string[] = [];
      function* pass(name: string) {
        yield* kind === "futex" ? futex(word, FUTEX_WAIT, 0) : queue.receive();
        order.push(name);
      }
      yield* at(0, 10, function* () {
        yield* mutex.lock();
        yield* sleep(ms(2));
        yield* pass("boosted");
        yield* mutex.unlock();
      });
      yield* at(1, 50, () => mutex.lock());
      yield* at(1, 20, () => pass("plain"));
      yield* sleep(ms(3));
      yield* kind === "futex" ? futex(word, FUTEX_WAKE, -1) : queue.send(1);
      expect(order).toEqual([expected]);
    });
  }
});

test.each(["futex", "queue"])("a stopped waiter does not use up a %s's wake-up", (kind) => {
  runClean(function* () {
    const shared = { name: "shared", processShared: true };
    const open = () => (kind === "futex" ? new Atomic(0, shared) : new MessageQueue(1, shared));
    const pass = (o = open()) => (o instanceof Atomic ? call(o, FUTEX_WAIT, 0) : o.receive());
    const object = open();
    const outcomes: unknown[] = [];
    const pid = yield* spawnBody("stopped", function* () {
      outcomes.push(yield* pass());
    });
    yield* sleep(ms(1));
    const second = yield* startThread(() => pass(object));
    yield* sleep(ms(1));
    yield* os.kill(pid, Signal.SIGSTOP);
    if (object instanceof Atomic) yield* object.store(1);
    yield* object instanceof Atomic ? futex(object, FUTEX_WAKE, 1) : object.send("one");
    outcomes.push(yield* second.join());
    if (object instanceof MessageQueue) yield* object.send("two");
    yield* os.kill(pid, Signal.SIGCONT);
    yield* os.waitpid(pid);
    expect(outcomes).toEqual(kind === "futex" ? [0, -Errno.EAGAIN] : ["one", "two"]);
    yield* object.destroy();
  });
});

describe("a message queue", () => {
  test("hands messages to receivers by nice value, and they take no room", () => {
    runClean(function* () {
      yield* takeCharge();
      const queue = new MessageQueue(1);
      const receivers = [];
      for (const nice of [5, 0, -5]) {
        receivers.push(yield* startThread(() => queue.receive(), { nice }));
        yield* sleep(ms(1));
      }
      for (const message of "abcd") expect(yield* queue.trySend(message)).toBe(0);
      expect([yield* queue.length(), yield* queue.receive()]).toEqual([1, "d"]);
      for (const message of "cba") expect(yield* receivers.shift().join()).toBe(message);
    }, FREE);
  });

  test("takes a waiting sender's message at once, by its priority, and orders what it wrote", () => {
    runClean(function* () {
      yield* takeCharge();
      const [queue, data] = [new MessageQueue(2), new os.Shared(0)];
      for (const message of "ab") yield* queue.send(message);
      const sender = yield* at(0, 10, function* () {
        yield* data.store(7);
        return yield* queue.sendUntil("urgent", ms(2), 9);
      });
      yield* sleep(ms(1));
      expect([yield* queue.receive(), yield* queue.trySend("c")]).toEqual(["a", Errno.EAGAIN]);
      expect([yield* queue.tryReceive(), yield* data.load()]).toEqual(["urgent", 7]);
      yield* os.compute(ms(5));
      expect(yield* sender.join()).toBe(0);
    }, FREE);
  });
});
