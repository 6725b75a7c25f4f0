// What real Linux did: the mutex rows of its system calls, and its priority-inversion schedules.
import { expect, test } from "vitest";
import { Event } from "../../../kernel/interface/events.ts";
import * as os from "../../../userland/index.ts";
import { fixture } from "../../support/cli.ts";
import { programOf } from "../../support/guest.ts";
import { runObserved } from "../../support/observe.ts";
import { slicesOf } from "../../support/slices.ts";
import { at, type Body, holding, priorityOf, runHere, takeCharge } from "../support.ts";

const { ms, sleep, startThread, Atomic, FutexOp, Mutex, Policy } = os;

interface Row {
  call: string;
  args: string;
  result: number | string;
  errno: keyof typeof os.Errno | null;
}
type Lock = { lock: Body; unlock: Body };

const allRows: Row[] = JSON.parse(fixture("linux/syscalls.json"));
const rows = allRows.slice(
  allRows.findIndex(({ call }) => call.startsWith("pthread_mutex")),
  allRows.findLastIndex(({ call }) => call.startsWith("pthread_mutex")) + 1,
);

function* heldByAnother(lock: Lock, forNs = os.seconds(10)) {
  yield* startThread(function* () {
    yield* lock.lock();
    yield* sleep(forNs);
  });
  yield* sleep(ms(1));
}

function* crossed(a: Lock, b: Lock) {
  yield* b.lock();
  yield* startThread(function* () {
    yield* a.lock();
    yield* b.lock();
  });
  yield* sleep(ms(1));
}

function* orphaned(mutex: os.Mutex, then: Body = () => sleep(0)) {
  yield* heldByAnother(mutex, 0);
  yield* then();
}

/** How each row's situation comes about, by its description. */
const SITUATIONS: [RegExp, (lock: os.Mutex, other: os.Mutex) => os.Operation<unknown>][] = [
  [/by owner|: locked/, (lock) => lock.lock()],
  [/held by another/, (lock) => heldByAnother(lock)],
  [/not locked|^free/, () => sleep(0)],
  [/exited earlier/, (lock) => orphaned(lock)],
  [/exits while/, (lock) => heldByAnother(lock, ms(2))],
  [/AB-BA/, crossed],
  [
    /after EOWNERDEAD, /,
    (lock) =>
      orphaned(lock, function* () {
        yield* lock.lock();
        yield* lock.consistent();
        yield* lock.unlock();
      }),
  ],
  [/after EOWNERDEAD and/, (lock) => orphaned(lock, () => holding(lock, 0))],
];

function arrange(args: string, lock: Lock, other: Lock) {
  const [, situation] = SITUATIONS.find(([pattern]) => pattern.test(args)) ?? [];
  if (!situation) throw new Error(`no situation for: ${args}`);
  return situation(lock as os.Mutex, other as os.Mutex);
}

function* wakeOrder(mutex: os.Mutex) {
  const order: number[] = [];
  yield* takeCharge();
  yield* mutex.lock();
  for (const [index, priority] of [10, 30, 20, 30].entries()) {
    yield* at(index, priority, function* () {
      yield* holding(mutex, 1);
      order.push(index + 1);
    });
  }
  yield* sleep(ms(10));
  yield* mutex.unlock();
  yield* sleep(ms(10));
  return `acquired in order ${order.join(" ")}`;
}

function* mutexRow({ call, args }: Row) {
  const options: os.MutexOptions = {
    type: args.split(" ")[0] as "normal",
    robust: args.includes("robust"),
    protocol: args.includes(" PI ") ? "inherit" : "none",
  };
  const mutex = new Mutex(options);
  if (args.includes("arrived")) return yield* wakeOrder(mutex);
  yield* arrange(args, mutex, new Mutex(options));
  if (call.endsWith("timedlock")) return yield* mutex.lockUntil((yield* os.now()) + ms(100));
  const method = call.replace("pthread_mutex_", "").replace("trylock", "tryLock");
  return yield* mutex[method as "lock"]();
}

function* futexRow({ call, args }: Row) {
  const [lock, other] = [new Atomic(0), new Atomic(0)].map((word) => ({
    lock: () => os.futex(word, FutexOp.FUTEX_LOCK_PI),
    unlock: () => os.futex(word, FutexOp.FUTEX_UNLOCK_PI),
  }));
  yield* arrange(args, lock, other);
  return yield* call.includes("UNLOCK") ? lock.unlock() : lock.lock();
}

function* boostedRow({ call, args }: Row) {
  const mutex = new Mutex({ protocol: "inherit" });
  yield* mutex.lock();
  yield* at(0, 70, () => mutex.lockUntil(ms(100)));
  yield* sleep(ms(1));
  if (call === "sched_getscheduler") return yield* os.sched_getscheduler(0);
  if (call === "sched_getparam") return yield* os.sched_getparam(0);
  if (args.includes("after")) yield* os.sched_setscheduler(0, Policy.SCHED_FIFO, 10);
  if (args.includes("timed out")) yield* sleep(ms(100));
  return -1 - (yield* priorityOf(0));
}

function* ceilingRow({ call, args }: Row) {
  const mutex = new Mutex({ protocol: "ceiling", ceiling: 50 });
  const priority = args.includes("FIFO 60") ? 60 : 10;
  if (!args.includes("OTHER")) yield* os.sched_setscheduler(0, Policy.SCHED_FIFO, priority);
  const result = yield* mutex.lock();
  return call === "sched_getparam" ? yield* os.sched_getparam(0) : result;
}

function reproduce(row: Row): os.Operation<unknown> {
  if (row.call.startsWith("futex")) return futexRow(row);
  if (/PRIO_PROTECT|that mutex/.test(row.args)) return ceilingRow(row);
  return row.call.startsWith("pthread") ? mutexRow(row) : boostedRow(row);
}

test("the rows are all there", () => expect(rows).toHaveLength(89));

test.each(rows)("$call: $args", (row) => {
  let outcome: unknown = "blocks forever (no return within 2 s)";
  let errno = 0;
  const { tasks, failures } = runHere(
    function* () {
      outcome = yield* reproduce(row);
      errno = os.errno();
    },
    { cpus: row.args.includes("one CPU") ? 1 : 4 },
  );
  const isAborted = tasks.some(
    ({ pid, exitStatus }) => pid === 100 && exitStatus === 128 + os.Signal.SIGABRT,
  );
  expect(isAborted ? "process killed by SIGABRT" : outcome).toBe(row.result);
  expect(errno).toBe(row.result === -1 && row.errno ? os.Errno[row.errno] : 0);
  const neverReturns = /forever|SIGABRT/.test(String(row.result));
  expect(failures.map(({ kind }) => kind)).toEqual(neverReturns ? ["deadlock"] : []);
});

const schedules = JSON.parse(fixture("linux/schedules.json"));
const scenarios = (schedules.scenarios ?? schedules).filter(({ id }) => /^e/.test(id));

test.each(scenarios)("$id: $title", async ({ id, setup, measured }) => {
  const protocol = setup.mutex_protocol.endsWith("INHERIT") ? "inherit" : "none";
  const program = programOf(`
    const mutex = new Mutex({ protocol: "${protocol}" });
    yield* sched_setscheduler(0, Policy.SCHED_FIFO, 99);
    for (const { name, priority, start_ms, script } of ${JSON.stringify(setup.tasks)}) {
      yield* startThread(function* () {
        yield* sleepUntil(ms(start_ms));
        for (const [verb, amount] of script.map((line) => line.split(" "))) {
          yield* verb === "run" ? compute(ms(Number(amount))) : mutex[verb]();
          if (name === "high" && verb === "lock") yield* print((yield* now()) / 1e6 - start_ms);
        }
      }, { name, priority });
    }
    yield* sleep(ms(${setup.duration_ms}));`);
  const run = await runObserved({ program }, { cpus: 1, check: true }, [Event.Switch]);
  const lasting = (slices) => slices.filter(([, from, to]) => to - from > 0.001);
  const rounded = (slices) =>
    slices.map(([name, from, to]) => [name, Math.round(from), Math.round(to)]);
  expect(run.result.console).toEqual([{ e1: "240", e2: "40" }[id]]);
  expect(Number(run.result.console[0])).toBe(Math.round(measured.high_blocked_ms[0]));
  expect(rounded(lasting(slicesOf(run)))).toEqual(rounded(lasting(measured.timeline_first_run)));
  expect(run.result.failures).toEqual([]);
  expect(run.result.warnings.map(({ kind }) => kind)).toEqual(
    id === "e1" ? ["priority-inversion"] : [],
  );
});
