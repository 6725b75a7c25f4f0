// Two locks are taken in opposite orders.
import { Mutex } from "rtemu";
import { runAll } from "./support.ts";

export default function* (args: string[]) {
  const isFixed = args.includes("fixed");
  const left = new Mutex();
  const right = new Mutex();
  function* useBoth(first: Mutex, second: Mutex) {
    yield* first.lock();
    yield* second.lock();
    yield* second.unlock();
    yield* first.unlock();
  }
  yield* runAll(
    () => useBoth(left, right),
    () => (isFixed ? useBoth(left, right) : useBoth(right, left)),
  );
}
