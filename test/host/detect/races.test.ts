import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { Detectors } from "../../../host/check/detectors/detectors.ts";
import { Access, Event, SyncEvent } from "../../../kernel/interface/events.ts";
import { LogRecord } from "../../../machine/log-reader.ts";
import * as os from "../../../userland/index.ts";
import { type Body, runHere, spawnBody } from "../../kernel/support.ts";

const { ms, Shared, sleep, startThread } = os;

/** One thread stores and then does `publish`; a millisecond later another does `observe` and loads. */
function racesDespite(makeSteps: () => [publish: Body, observe: Body]) {
  const { failures } = runHere(function* () {
    const [publish, observe] = makeSteps();
    const data = new Shared(0);
    yield* startThread(function* () {
      yield* data.store(1);
      yield* publish();
    });
    yield* sleep(ms(1));
    yield* observe();
    yield* data.load();
  });
  return failures.map(({ kind }) => kind);
}

function both(first: Body, second: Body) {
  return function* () {
    yield* first();
    yield* second();
  };
}

function through<Thing>(make: () => Thing, steps: (thing: Thing) => [Body, Body]) {
  return () => steps(make());
}

const section = (lock: os.Mutex | os.Spinlock) =>
  both(
    () => lock.lock(),
    () => lock.unlock(),
  );
const reading = (lock: os.RwLock) =>
  both(
    () => lock.readLock(),
    () => lock.unlock(),
  );
const writing = (lock: os.RwLock) =>
  both(
    () => lock.writeLock(),
    () => lock.unlock(),
  );

describe("accesses are put in order by", () => {
  test.each(
    Object.entries({
      "a mutex": through(
        () => new os.Mutex(),
        (lock) => [section(lock), section(lock)],
      ),
      "a robust mutex whose holder died": through(
        () => new os.Mutex({ robust: true }),
        (lock) => [() => lock.lock(), () => lock.lock()],
      ),
      "a spinlock": through(
        () => new os.Spinlock(),
        (lock) => [section(lock), section(lock)],
      ),
      "a writer before a reader": through(
        () => new os.RwLock(),
        (lock) => [writing(lock), reading(lock)],
      ),
      "a reader before a writer": through(
        () => new os.RwLock(),
        (lock) => [reading(lock), writing(lock)],
      ),
      "an atomic": through(
        () => new os.Atomic(0),
        (flag) => [() => flag.store(1), () => flag.load()],
      ),
      "a semaphore": through(
        () => new os.Semaphore(),
        (units) => [() => units.post(), () => units.wait()],
      ),
      "a queue": through(
        () => new os.MessageQueue(1),
        (queue) => [() => queue.send(1), () => queue.receive()],
      ),
      "a barrier": through(
        () => new os.Barrier(2),
        (barrier) => [() => barrier.wait(), () => barrier.wait()],
      ),
      "a signal": through(
        () => [new os.CondVar(), new os.Mutex()] as const,
        ([condition, mutex]) => [
          both(
            () => sleep(ms(2)),
            () => condition.signal(),
          ),
          both(
            () => mutex.lock(),
            () => condition.wait(mutex),
          ),
        ],
      ),
    }),
  )("%s", (_name, steps) => expect(racesDespite(steps)).toEqual([]));

  test("spawn and waitpid, for a variable that processes share", () => {
    const { failures, console } = runHere(function* () {
      const open = () => new Shared(0, { name: "total", processShared: true });
      yield* open().store(1);
      yield* os.waitpid(
        yield* spawnBody("child", function* () {
          yield* startThread(() => open().store(2));
          yield* sleep(ms(1));
        }),
      );
      yield* os.print(yield* open().load());
    });
    expect([failures, console]).toEqual([[], ["2"]]);
  });
});

describe("but not by", () => {
  test.each(
    Object.entries({
      time: (): [Body, Body] => [() => sleep(0), () => sleep(0)],
      "two mutexes": (): [Body, Body] => [section(new os.Mutex()), section(new os.Mutex())],
      "two readers": through(
        () => new os.RwLock(),
        (lock) => [reading(lock), reading(lock)],
      ),
      "a failed try": through(
        () => new os.Mutex(),
        (lock) => [both(section(lock), () => lock.lock()), () => lock.tryLock()],
      ),
      "two atomic stores": through(
        () => new os.Atomic(0),
        (flag) => [() => flag.store(1), () => flag.store(2)],
      ),
    }),
  )("%s", (_name, steps) => expect(racesDespite(steps)).toEqual(["race"]));
});

const VERBS = [
  "load",
  "load",
  "store",
  "post",
  "post",
  "take",
  "take",
  "fork",
  "exit",
  "join",
] as const;
const histories = fc.array(
  fc.record({ verb: fc.constantFrom(...VERBS), who: fc.nat(9), which: fc.nat(9) }),
  { minLength: 10, maxLength: 60 },
);

test("the first race is found exactly where the sets of earlier steps say", () => {
  const verdicts = new Set<boolean>();
  fc.assert(
    fc.property(histories, (history) => {
      let found = -1;
      let expected = -1;
      const detectors = new Detectors({
        nameOf: String,
        describeSite: String,
        fail: (_failure, step) => {
          if (found < 0) found = step;
        },
      });
      const before = new Map<number, Set<number>>();
      const start = (pid: number, steps: Set<number>) => {
        detectors.onNote?.({ kind: "task", pid, tgid: 0, name: "" }, new LogRecord());
        before.set(pid, new Set(steps));
        return pid;
      };
      const [live, ended] = [[start(1, new Set())], [] as number[]];
      const posted = [new Set<number>(), new Set<number>()];
      const accesses: { step: number; id: number; isStore: boolean }[] = [];
      for (const [step, { verb, who, which }] of history.entries()) {
        const pid = live[who % live.length];
        const mine = before.get(pid) as Set<number>;
        const log = (type: number, a: number, b = 0, c = 0) =>
          detectors.onRecord?.({ ...new LogRecord(), timeNs: step, type, pid, a, b, c });
        const id = which % 2;
        if (verb === "load" || verb === "store") {
          const isStore = verb === "store";
          const races = accesses.some(
            (past) => past.id === id && (past.isStore || isStore) && !mine.has(past.step),
          );
          if (races && expected < 0) expected = step;
          accesses.push({ step, id, isStore });
          mine.add(step);
          log(SyncEvent.Access, 10 + id, step, isStore ? Access.Write : Access.Read);
        } else if (verb === "post") {
          for (const past of mine) posted[id].add(past);
          log(SyncEvent.Post, id);
        } else if (verb === "take") {
          for (const past of posted[id]) mine.add(past);
          log(SyncEvent.Take, id);
        } else if (verb === "fork") {
          live.push(start(100 + step, mine));
          log(Event.Fork, pid, 100 + step);
        } else if (verb === "exit" && live.length > 1) {
          ended.push(...live.splice(live.indexOf(pid), 1));
          log(Event.Exit, pid);
        } else if (verb === "join" && ended.length > 0) {
          const other = ended[which % ended.length];
          for (const past of before.get(other) ?? []) mine.add(past);
          log(SyncEvent.Join, other);
        }
      }
      expect(found).toBe(expected);
      verdicts.add(found < 0);
    }),
    { seed: 1, numRuns: 2000 },
  );
  expect(verdicts.size).toBe(2);
});

test("a race is reported once for each process, however often it happens", () => {
  const { failures } = runHere(function* () {
    function* racy() {
      const data = new Shared(0);
      for (let index = 0; index < 20; index++) yield* startThread(() => data.store(index));
      yield* sleep(ms(1));
    }
    for (const name of ["first", "second"]) yield* os.waitpid(yield* spawnBody(name, racy));
  });
  expect(failures.map(({ message }) => /\n {2}(\w+)/.exec(message)?.[1])).toEqual([
    "first",
    "second",
  ]);
});
