// A request tests the stop flag before it counts itself, so the device can stop under it.
import { Atomic, assert } from "rtemu";
import { runAll } from "./support.ts";

export default function* (args: string[]) {
  const isFixed = args.includes("fixed");
  const users = new Atomic(1);
  const isStopping = new Atomic(false);
  const isDrained = new Atomic(false);
  const isStopped = new Atomic(false);
  function* leave() {
    if ((yield* users.add(-1)) === 1) yield* isDrained.store(true);
  }
  function* request() {
    if (!isFixed && (yield* isStopping.load())) return;
    yield* users.add(1);
    if (!isFixed || !(yield* isStopping.load())) assert(!(yield* isStopped.load()));
    yield* leave();
  }
  function* stop() {
    yield* isStopping.store(true);
    yield* leave();
    if (yield* isDrained.load()) yield* isStopped.store(true);
  }
  yield* runAll(request, stop);
}
