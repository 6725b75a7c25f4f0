// Five philosophers, five forks, and each needs the two beside their plate.
//
//   rtemu run examples/philosophers.ts          all pick up the left fork, and deadlock
//   rtemu run examples/philosophers.ts fixed    all pick up the lower-numbered fork first
import { compute, Mutex, ms, print, sleep, startThread } from "rtemu";

const SEATS = 5;
const MEALS = 3;

export default function* ([variant]: string[]) {
  const forks = Array.from({ length: SEATS }, (_, seat) => new Mutex(`fork${seat}`));

  function* dine(seat: number) {
    const sides = [seat, (seat + 1) % SEATS];
    if (variant === "fixed") sides.sort((one, other) => one - other);
    const [first, second] = sides.map((side) => forks[side]);
    for (let meal = 0; meal < MEALS; meal++) {
      yield* first.lock();
      yield* sleep(ms(1));
      yield* second.lock();
      yield* compute(ms(5));
      yield* second.unlock();
      yield* first.unlock();
    }
  }

  const philosophers = [];
  for (let seat = 0; seat < SEATS; seat++) {
    philosophers.push(yield* startThread(() => dine(seat), `philosopher${seat}`));
  }
  for (const philosopher of philosophers) yield* philosopher.join();
  yield* print(`${SEATS * MEALS} meals were eaten`);
}
