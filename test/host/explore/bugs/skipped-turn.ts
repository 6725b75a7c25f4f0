// The consumer's index advances on a turn that finds nothing. Argument: the number of slots.
import { assert, Mutex, Shared } from "rtemu";
import { countsOf, runAll } from "./support.ts";

export default function* (args: string[]) {
  const isFixed = args.includes("fixed");
  const [size] = countsOf(args);
  const mutex = new Mutex();
  const slots = Array.from({ length: size }, () => new Shared(-1));
  const produced = new Shared(0);
  function* producer() {
    for (let item = 0; item < size; item++) {
      yield* mutex.lock();
      yield* slots[item].store(item);
      yield* produced.store(item + 1);
      yield* mutex.unlock();
    }
  }
  function* consumer() {
    for (let turn = 0, taken = 0; turn < size; turn++) {
      yield* mutex.lock();
      if (taken < (yield* produced.load())) {
        assert((yield* slots[taken].load()) === (isFixed ? taken : turn));
        taken++;
      }
      yield* mutex.unlock();
    }
  }
  yield* runAll(producer, consumer);
}
