// A flag says that the stack is not empty, and is never cleared.
import { assert, Mutex, Shared } from "rtemu";
import { runAll } from "./support.ts";

export default function* (args: string[]) {
  const isFixed = args.includes("fixed");
  const mutex = new Mutex();
  const height = new Shared(0);
  const hasItems = new Shared(false);
  function* pusher() {
    for (let turn = 0; turn < 10; turn++) {
      yield* mutex.lock();
      yield* height.store((yield* height.load()) + 1);
      yield* hasItems.store(true);
      yield* mutex.unlock();
    }
  }
  function* popper() {
    for (let turn = 0; turn < 10; turn++) {
      yield* mutex.lock();
      if (yield* hasItems.load()) {
        const left = (yield* height.load()) - 1;
        assert(left >= 0, "underflow");
        yield* height.store(left);
        if (isFixed) yield* hasItems.store(left > 0);
      }
      yield* mutex.unlock();
    }
  }
  yield* runAll(pusher, popper);
}
