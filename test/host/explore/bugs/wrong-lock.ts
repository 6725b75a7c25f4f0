// One counter is guarded by two different locks. Argument: the threads that use the other.
import { Atomic, assert, Mutex } from "rtemu";
import { copies, countsOf, runAll } from "./support.ts";

export default function* (args: string[]) {
  const isFixed = args.includes("fixed");
  const [others] = countsOf(args);
  const mutex = new Mutex();
  const otherMutex = isFixed ? mutex : new Mutex();
  const counter = new Atomic(0);
  function* checker() {
    yield* mutex.lock();
    const before = yield* counter.add(1);
    assert((yield* counter.load()) === before + 1);
    yield* mutex.unlock();
  }
  function* other() {
    yield* otherMutex.lock();
    yield* counter.add(1);
    yield* otherMutex.unlock();
  }
  yield* runAll(checker, ...copies(others, other));
}
