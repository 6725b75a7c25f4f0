// A consumer tests its condition before it takes the mutex. If the producer signals in between,
// nobody is waiting yet, and the consumer then sleeps for ever.
//
//   rtemu run examples/lost-wakeup.ts          the signal is lost
//   rtemu run examples/lost-wakeup.ts fixed    test and wait under the mutex, in a loop
import { Atomic, CondVar, compute, Mutex, print, startThread, us } from "rtemu";

const mutex = new Mutex();
const filled = new CondVar();
const isReady = new Atomic(false);

function* producer() {
  yield* compute(us(50));
  yield* mutex.lock();
  yield* isReady.store(true);
  yield* filled.signal();
  yield* mutex.unlock();
}

function* hastyConsumer() {
  if (yield* isReady.load()) return;
  yield* compute(us(100));
  yield* mutex.lock();
  yield* filled.wait(mutex);
  yield* mutex.unlock();
}

function* carefulConsumer() {
  yield* mutex.lock();
  while (!(yield* isReady.load())) yield* filled.wait(mutex);
  yield* mutex.unlock();
}

export default function* ([variant]: string[]) {
  const consumer = yield* startThread(variant === "fixed" ? carefulConsumer : hastyConsumer);
  yield* startThread(producer);
  yield* consumer.join();
  yield* print("the consumer got its item");
}
