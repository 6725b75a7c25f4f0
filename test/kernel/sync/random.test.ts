// Random lock programs, checked against a model that knows only the log.
import fc from "fast-check";
import { expect, test } from "vitest";
import type { Observer } from "../../../host/run/observer.ts";
import { Blocked, Event, SyncEvent } from "../../../kernel/interface/events.ts";
import type { LogRecord } from "../../../machine/log-reader.ts";
import * as library from "../../../userland/index.ts";
import { programOf } from "../../support/guest.ts";
import { runObserved } from "../../support/observe.ts";
import { depth, slowTest } from "../../support/slow.ts";
import { runClean } from "../support.ts";

const CEILING = 60;
const LOCKS = 4;

const step = fc.record({
  verb: fc.constantFrom(
    "lock",
    "lock",
    "lock",
    "timed",
    "try",
    "unlock",
    "compute",
    "compute",
    "sleep",
    "priority",
    "signal",
    "cancel",
  ),
  n: fc.nat(59),
});
const plans = fc.record({
  cpus: fc.integer({ min: 1, max: 4 }),
  protocols: fc.array(fc.constantFrom("none", "inherit", "inherit", "ceiling"), {
    minLength: LOCKS,
    maxLength: LOCKS,
  }),
  threads: fc.array(
    fc.record({
      priority: fc.integer({ min: 1, max: 8 }),
      steps: fc.array(step, { minLength: 5, maxLength: 25 }),
    }),
    { minLength: 2, maxLength: 7 },
  ),
});
type Plan = typeof plans extends fc.Arbitrary<infer Value> ? Value : never;

/** Waits without a limit only for a lock above all that it holds, so it cannot deadlock. */
function* play(os: typeof library, { protocols, threads }: Plan) {
  const locks = protocols.map(
    (protocol) =>
      new os.Mutex({ protocol, ceiling: protocol === "ceiling" ? 60 : undefined, robust: true }),
  );
  const counters = locks.map(() => new os.Shared(0));
  const started: library.Thread[] = [];
  yield* os.sigaction(os.Signal.SIGUSR1, () => os.compute(os.us(3)));
  yield* os.sched_setscheduler(0, os.Policy.SCHED_FIFO, 99);

  function* acquire(verb: string, n: number, held: number[]) {
    const index = n % locks.length;
    if (held.includes(index)) return;
    const mayWait = verb === "lock" && held.every((other) => other < index);
    const limitNs = mayWait ? Infinity : (yield* os.now()) + os.us(n * 5);
    const error = yield* verb === "try" ? locks[index].tryLock() : locks[index].lockUntil(limitNs);
    if (error === os.Errno.EOWNERDEAD) yield* locks[index].consistent();
    else if (error !== 0) return;
    held.push(index);
    yield* counters[index].store((yield* counters[index].load()) + 1);
  }

  function* perform(steps: Plan["threads"][0]["steps"]) {
    const held: number[] = [];
    for (const { verb, n } of steps) {
      const other = started[n % started.length];
      if (verb === "compute") yield* os.compute(os.us(n));
      else if (verb === "sleep") yield* os.sleep(os.us(n));
      else if (verb === "signal") yield* os.kill(other.tid, os.Signal.SIGUSR1);
      else if (verb === "cancel") yield* n < 10 ? other.cancel() : os.sched_yield();
      else if (verb === "priority") {
        yield* os.print(other.tid, 1 + (n % 9));
        yield* os.sched_setparam(other.tid, 1 + (n % 9));
      } else if (verb !== "unlock") yield* acquire(verb, n, held);
      else if (held.length > 0) yield* locks[held.splice(n % held.length, 1)[0]].unlock();
    }
    for (const index of held) yield* locks[index].unlock();
  }

  const gate = new os.Barrier(threads.length + 1);
  for (const { priority, steps } of threads) {
    const thread = yield* os.startThread(
      function* () {
        yield* gate.wait();
        yield* perform(steps);
      },
      { priority },
    );
    started.push(thread);
  }
  yield* gate.wait();
  for (const thread of started) yield* thread.join();
}

/** At the end of each instant, compares every task's rank with what the protocols prescribe. */
class Model implements Observer {
  readonly events = [Event.State, Event.Output, ...Object.values(SyncEvent)];
  readonly holders = new Map<number, number>();
  readonly waits = new Map<number, number>();
  readonly states = new Map<number, { blockedBy: number; rank: number }>();
  /** As the program prints them, just before it sets them. */
  readonly priorities = new Map<number, number>();
  boostedInstants = 0;
  timeNs = 0;

  constructor(readonly plan: Plan) {}

  onRecord({ type, timeNs, pid, a, b, c, text }: LogRecord) {
    if (timeNs > this.timeNs) this.check();
    this.timeNs = timeNs;
    if (type === Event.State) this.states.set(a, { blockedBy: b, rank: c });
    else if (type === Event.Output)
      this.priorities.set(...(text.split(" ").map(Number) as [number, number]));
    else if (type === SyncEvent.Wait && a <= LOCKS) this.waits.set(pid, a);
    else if (type === SyncEvent.WaitEnd) this.waits.delete(b);
    else if (type === SyncEvent.Release) this.holders.delete(a);
    else if (type === SyncEvent.Acquire) {
      expect(this.holders.has(a)).toBe(false);
      for (const other of this.waitersOf(a))
        expect(this.rankOf(pid)).toBeLessThanOrEqual(this.rankOf(other));
      this.holders.set(a, pid);
    }
  }

  rankOf(pid: number) {
    return this.states.get(pid)?.rank ?? Number.NaN;
  }

  waitersOf(id: number) {
    return [...this.waits].filter(([, lock]) => lock === id).map(([pid]) => pid);
  }

  check() {
    for (const [pid, { blockedBy, rank }] of this.states) {
      if (pid <= 100 || blockedBy & Blocked.Dead) continue;
      const lent = [...this.holders].flatMap(([id, holder]) => {
        const protocol = holder === pid && this.plan.protocols[id - 1];
        if (protocol === "ceiling") return [99 - CEILING];
        return protocol === "inherit" ? this.waitersOf(id).map((other) => this.rankOf(other)) : [];
      });
      const basePrio = 99 - (this.priorities.get(pid) ?? this.plan.threads[pid - 101].priority);
      expect(rank).toBe(Math.min(basePrio, ...lent));
      if (rank < basePrio) this.boostedInstants++;
    }
    for (const id of new Set(this.waits.values())) {
      const isAsleep = (pid: number) => this.states.get(pid)?.blockedBy === Blocked.Sleeping;
      expect(this.holders.has(id) || !this.waitersOf(id).every(isAsleep)).toBe(true);
    }
  }
}

test("locks exclude, wake in order and lend exactly the priority that is due", () => {
  let boostedInstants = 0;
  fc.assert(
    fc.property(plans, (plan) => {
      const model = new Model(plan);
      runClean(() => play(library, plan), { cpus: plan.cpus, observers: [model] });
      boostedInstants += model.boostedInstants;
    }),
    { seed: 1, numRuns: Number(process.env.RUNS ?? depth(80, 250)) },
  );
  expect(boostedInstants).toBeGreaterThan(1000);
});

const samples = fc.sample(plans, { seed: 2, numRuns: 60 });
const program = programOf(`
  const os = { Barrier, Errno, Mutex, Policy, Shared, Signal, compute, kill, now, print, sched_setparam,
    sched_setscheduler, sched_yield, sigaction, sleep, startThread, us };
  for (const plan of ${JSON.stringify(samples)}) yield* (${play})(os, plan);`);
const mask = [Event.Switch, Event.Boost, ...Object.values(SyncEvent)];

slowTest("inline and threads give the same trace", async () => {
  const inline = await runObserved({ program }, { engine: "inline", cpus: 3 }, mask);
  const threads = await runObserved({ program }, { engine: "threads", cpus: 3 }, mask);
  expect(inline.result.failures).toEqual([]);
  expect(inline.records.length).toBeGreaterThan(5000);
  expect(threads.records).toEqual(inline.records);
});

slowTest("under true races on live, they still end, with no race on what they guard", async () => {
  const { result } = await runObserved({ program }, { engine: "live", cpus: 3, check: true }, []);
  expect(result.failures).toEqual([]);
  expect(result.end).toBe("finished");
});
