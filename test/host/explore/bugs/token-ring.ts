// Three stations each copy their neighbour, which works only in the order of the ring.
import { assert, Mutex, Semaphore, Shared } from "rtemu";
import { runAll } from "./support.ts";

export default function* (args: string[]) {
  const isFixed = args.includes("fixed");
  const mutex = new Mutex();
  const values = [1, 2, 1].map((value) => new Shared(value));
  const turns = [1, 0, 0].map((count) => new Semaphore(count));
  const moves = new Shared(0);
  function* station(index: number) {
    if (isFixed) yield* turns[index].wait();
    yield* mutex.lock();
    yield* values[index].store((yield* values[(index + 2) % 3].load()) + (index === 0 ? 2 : 0));
    yield* moves.store((yield* moves.load()) + 1);
    yield* mutex.unlock();
    if (isFixed) yield* turns[(index + 1) % 3].post();
  }
  function* checker() {
    yield* mutex.lock();
    if ((yield* moves.load()) === 3) {
      const first = yield* values[0].load();
      assert(first === (yield* values[1].load()) && first === (yield* values[2].load()));
    }
    yield* mutex.unlock();
  }
  yield* runAll(...[0, 1, 2].map((index) => () => station(index)), checker);
}
