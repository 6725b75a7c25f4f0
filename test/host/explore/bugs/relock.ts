// The outer lock is taken again while the inner one is held.
import { Mutex } from "rtemu";
import { runAll } from "./support.ts";

export default function* (args: string[]) {
  const isFixed = args.includes("fixed");
  const outer = new Mutex();
  const inner = new Mutex();
  function* user() {
    yield* outer.lock();
    yield* inner.lock();
    yield* outer.unlock();
    if (isFixed) yield* inner.unlock();
    yield* outer.lock();
    if (!isFixed) yield* inner.unlock();
    yield* outer.unlock();
  }
  function* bystander() {}
  yield* runAll(user, user, bystander, bystander);
}
