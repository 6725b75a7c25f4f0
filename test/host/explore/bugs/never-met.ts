// A thread waits for a condition that nobody makes true.
import { CondVar, Mutex, Shared } from "rtemu";
import { runAll } from "./support.ts";

export default function* (args: string[]) {
  const isFixed = args.includes("fixed");
  const mutex = new Mutex();
  const changed = new CondVar();
  const stock = new Shared(1);
  function* producer() {
    yield* mutex.lock();
    while ((yield* stock.load()) > 0) yield* changed.wait(mutex);
    yield* mutex.unlock();
  }
  function* consumer() {
    yield* mutex.lock();
    if (isFixed) yield* stock.store(0);
    yield* changed.signal();
    yield* mutex.unlock();
  }
  yield* runAll(producer, consumer);
}
