// The priority inversion that kept resetting Mars Pathfinder in 1997.
//
//   rtemu run examples/pathfinder.ts          the bus task misses its deadline
//   rtemu run examples/pathfinder.ts fixed    priority inheritance
import {
  assert,
  compute,
  finishJob,
  Mutex,
  ms,
  now,
  print,
  sleepUntil,
  startJob,
  startThread,
} from "rtemu";

export default function* ([variant]: string[]) {
  const bus = new Mutex({ protocol: variant === "fixed" ? "inherit" : "none" });

  function* weather() {
    yield* bus.lock();
    yield* compute(ms(50));
    yield* bus.unlock();
    yield* compute(ms(10));
  }

  function* communications() {
    yield* sleepUntil(ms(20));
    yield* compute(ms(200));
  }

  function* busManager() {
    yield* startJob(ms(10), ms(125));
    yield* bus.lock();
    const blocked = (yield* now()) - ms(10);
    yield* compute(ms(10));
    yield* bus.unlock();
    yield* finishJob();
    return blocked;
  }

  const high = yield* startThread(busManager, { priority: 30, cpus: [0] });
  const medium = yield* startThread(communications, { priority: 20, cpus: [0] });
  const low = yield* startThread(weather, { priority: 10, cpus: [0] });

  const blocked = yield* high.join();
  yield* medium.join();
  yield* low.join();
  yield* print(`busManager was blocked for ${blocked / ms(1)} ms`);
  assert(blocked < ms(115), "the watchdog resets the spacecraft");
}
