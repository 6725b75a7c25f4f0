// A checker sees one of two stores without the other. Arguments: setters, and checkers.
import { Atomic, assert, Mutex } from "rtemu";
import { copies, countsOf, runAll } from "./support.ts";

export default function* (args: string[]) {
  const isFixed = args.includes("fixed");
  const [setters, checkers] = countsOf(args);
  const mutex = new Mutex();
  const one = new Atomic(0);
  const other = new Atomic(0);
  function* setter() {
    if (isFixed) yield* mutex.lock();
    yield* one.store(1);
    yield* other.store(1);
    if (isFixed) yield* mutex.unlock();
  }
  function* checker() {
    if (isFixed) yield* mutex.lock();
    const isUnset = (yield* one.load()) === 0 && (yield* other.load()) === 0;
    assert(isUnset || ((yield* one.load()) === 1 && (yield* other.load()) === 1));
    if (isFixed) yield* mutex.unlock();
  }
  yield* runAll(...copies(setters, setter), ...copies(checkers, checker));
}
