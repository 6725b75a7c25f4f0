// Two threads add to one counter. When both load it before either stores, one addition is lost.
//
//   rtemu run examples/racy-counter.ts          a data race, and a wrong total
//   rtemu run examples/racy-counter.ts fixed    a mutex around the load and the store
import { assert, Mutex, print, Shared, startThread } from "rtemu";

const ROUNDS = 3;
const counter = new Shared(0);
const mutex = new Mutex();

function* increment() {
  const value = yield* counter.load();
  yield* counter.store(value + 1);
}

function* lockedIncrement() {
  yield* mutex.lock();
  yield* increment();
  yield* mutex.unlock();
}

export default function* ([variant]: string[]) {
  function* count() {
    for (let round = 0; round < ROUNDS; round++) {
      yield* variant === "fixed" ? lockedIncrement() : increment();
    }
  }

  const left = yield* startThread(count, "left");
  const right = yield* startThread(count, "right");
  yield* left.join();
  yield* right.join();
  const total = yield* counter.load();
  yield* print(`the counter is ${total}`);
  assert(total === 2 * ROUNDS, `the counter should be ${2 * ROUNDS}`);
}
