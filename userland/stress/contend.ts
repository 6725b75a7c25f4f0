// Threads that fight over locks of every kind, and check that the locks keep them apart.
import { Errno } from "../../kernel/abi/errno.ts";
import type { Operation } from "../call.ts";
import { awaitThread, cloneThread } from "../lib/process.ts";
import { sched_setaffinity } from "../lib/sched.ts";
import { compute, now } from "../lib/time.ts";
import { assert, Barrier, CondVar, MessageQueue, Mutex, RwLock, Semaphore } from "../sync/index.ts";
import { Dice } from "./dice.ts";

const ROUNDS = 3;

/** Fails if another thread is inside too. */
function createSection(name: string): (dice: Dice) => Operation {
  let inside = 0;
  return function* (dice) {
    assert(++inside === 1, `two threads are inside ${name}`);
    yield* compute(dice.durationNs(2));
    inside--;
  };
}

/** Every wait ends by itself, whatever is done to the other threads. */
function createMoves(protocol: "none" | "inherit"): ((dice: Dice) => Operation)[] {
  const [outer, inner] = [new Mutex({ protocol }), new Mutex({ protocol: "inherit" })];
  // Its holder may be killed, and its waiters are in other processes.
  const common = new Mutex({
    name: "common",
    processShared: true,
    robust: true,
    protocol: "inherit",
  });
  const [table, changed, permit, mail] = [
    new RwLock(),
    new CondVar(),
    new Semaphore(1),
    new MessageQueue(2),
  ];
  const [inOuter, inInner, inTable, inPermit] = ["outer", "inner", "table", "permit"].map(
    createSection,
  );
  const soon = function* (dice: Dice): Operation<number> {
    return (yield* now()) + dice.durationNs(4);
  };
  return [
    function* nest(dice) {
      yield* outer.lock();
      yield* inOuter(dice);
      if ((yield* inner.lockUntil(yield* soon(dice))) === 0) {
        yield* inInner(dice);
        yield* inner.unlock();
      }
      yield* outer.unlock();
    },
    function* waitOrSignal(dice) {
      yield* inner.lock();
      yield* dice.oneIn(2) ? changed.waitUntil(inner, yield* soon(dice)) : changed.broadcast();
      yield* inInner(dice);
      yield* inner.unlock();
    },
    function* readOrWrite(dice) {
      const writes = dice.oneIn(2);
      yield* writes ? table.writeLock() : table.readLock();
      yield* writes ? inTable(dice) : compute(dice.durationNs(1));
      yield* table.unlock();
    },
    function* takePermit(dice) {
      yield* permit.wait();
      yield* inPermit(dice);
      yield* permit.post();
    },
    function* passMail(dice) {
      const untilNs = yield* soon(dice);
      yield* dice.oneIn(2) ? mail.sendUntil(untilNs, untilNs) : mail.receiveUntil(untilNs);
    },
    function* share(dice) {
      const error = yield* common.lockUntil(yield* soon(dice));
      if (error === Errno.EOWNERDEAD) yield* common.consistent();
      else if (error !== 0) return;
      yield* compute(dice.durationNs(2));
      yield* common.unlock();
    },
  ];
}

export function* contend(dice: Dice, cpus: number): Operation {
  const moves = createMoves(dice.pick(["none", "inherit"]));
  const count = dice.between(2, 4);
  const seed = dice.seed();
  const start = new Barrier(count);
  const tids: number[] = [];
  for (let index = 0; index < count; index++) {
    const own = new Dice(seed, index);
    const tid = yield* cloneThread(function* () {
      yield* sched_setaffinity(0, own.cpus(cpus));
      yield* start.wait();
      for (let round = 0; round < ROUNDS; round++) yield* own.pick(moves)(own);
    });
    // The barrier would never open. Returning ends the threads that wait at it.
    if (tid < 0) return;
    tids.push(tid);
  }
  for (const tid of tids) yield* awaitThread(tid);
}
