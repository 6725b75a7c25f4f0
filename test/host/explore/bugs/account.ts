// The audit expects the wrong balance, but only looks if it runs last.
import { assert, Mutex, Shared } from "rtemu";
import { runAll } from "./support.ts";

export default function* (args: string[]) {
  const isFixed = args.includes("fixed");
  const mutex = new Mutex();
  const balance = new Shared(10);
  const transactions = new Shared(0);
  function* transact(amount: number) {
    yield* mutex.lock();
    yield* balance.store((yield* balance.load()) + amount);
    yield* transactions.store((yield* transactions.load()) + 1);
    yield* mutex.unlock();
  }
  function* audit() {
    yield* mutex.lock();
    if ((yield* transactions.load()) === 2) assert((yield* balance.load()) === (isFixed ? 11 : 5));
    yield* mutex.unlock();
  }
  yield* runAll(
    audit,
    () => transact(3),
    () => transact(-2),
  );
}
