// The reader cannot cope with coming after both writers.
import { assert, Mutex, Shared } from "rtemu";
import { runAll } from "./support.ts";

export default function* (args: string[]) {
  const isFixed = args.includes("fixed");
  const mutex = new Mutex();
  const total = new Shared(0);
  function* add(amount: number) {
    yield* mutex.lock();
    yield* total.store((yield* total.load()) + amount);
    yield* mutex.unlock();
  }
  function* reader() {
    yield* mutex.lock();
    assert((yield* total.load()) < (isFixed ? 4 : 3));
    yield* mutex.unlock();
  }
  yield* runAll(
    reader,
    () => add(1),
    () => add(2),
  );
}
