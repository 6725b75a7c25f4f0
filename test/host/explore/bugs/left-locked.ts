// A thread ends while it holds a lock.
import { Mutex } from "rtemu";
import { runAll } from "./support.ts";

export default function* (args: string[]) {
  const isFixed = args.includes("fixed");
  const mutex = new Mutex();
  function* user() {
    yield* mutex.lock();
    if (isFixed) yield* mutex.unlock();
  }
  yield* runAll(user, user);
}
