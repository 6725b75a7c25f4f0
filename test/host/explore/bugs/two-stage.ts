// A reader lands between a writer's two locked updates. Argument: the number of writers.
import { Atomic, assert, Mutex } from "rtemu";
import { copies, countsOf, runAll } from "./support.ts";

export default function* (args: string[]) {
  const isFixed = args.includes("fixed");
  const [writers] = countsOf(args);
  const firstLock = new Mutex();
  const secondLock = new Mutex();
  const first = new Atomic(0);
  const second = new Atomic(0);
  function* writer() {
    yield* firstLock.lock();
    yield* first.store(1);
    if (!isFixed) yield* firstLock.unlock();
    yield* secondLock.lock();
    yield* second.store((yield* first.load()) + 1);
    yield* secondLock.unlock();
    if (isFixed) yield* firstLock.unlock();
  }
  function* reader() {
    yield* firstLock.lock();
    const seen = yield* first.load();
    yield* firstLock.unlock();
    if (seen === 0) return;
    yield* secondLock.lock();
    assert((yield* second.load()) === seen + 1);
    yield* secondLock.unlock();
  }
  yield* runAll(...copies(writers, writer), reader);
}
