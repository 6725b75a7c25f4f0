// Eight threads share some work, part of it under one lock. Prints the speed-up over one CPU.
import { compute, Mutex, ms, now, type Operation, print, startThread, type Thread } from "rtemu";

const [THREADS, STEPS, STEP_NS] = [8, 20, ms(1)];

export default function* main([lockedPercent = "10"]: string[]): Operation {
  const lockedNs = (STEP_NS * Number(lockedPercent)) / 100;
  const mutex = new Mutex();
  function* work(): Operation {
    for (let step = 0; step < STEPS; step++) {
      yield* compute(STEP_NS - lockedNs);
      yield* mutex.lock();
      yield* compute(lockedNs);
      yield* mutex.unlock();
    }
  }
  const threads: Thread<void>[] = [];
  while (threads.length < THREADS) threads.push(yield* startThread(work, { priority: 10 }));
  for (const thread of threads) yield* thread.join();
  yield* print(((THREADS * STEPS * STEP_NS) / (yield* now())).toFixed(2));
}
