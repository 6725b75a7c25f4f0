// A periodic task with a budget of 20 ms in every 100 ms. Its third job wants too much.
import {
  compute,
  ms,
  now,
  type Operation,
  print,
  printError,
  rtmonRefusal,
  set_rtmon,
  wait_until_next_period,
} from "rtemu";

export default function* (): Operation<number> {
  if ((yield* set_rtmon(0, 20, 100)) < 0) {
    yield* printError(rtmonRefusal());
    return 1;
  }
  for (const demandMs of [10, 20, 30, 10]) {
    const startNs = yield* now();
    yield* compute(ms(demandMs));
    yield* print(`${demandMs} ms of work: from ${startNs / 1e6} to ${(yield* now()) / 1e6} ms`);
    yield* wait_until_next_period();
  }
  return 0;
}
