// Each program here has one kind of bug from the SCTBench suite. With the argument `fixed` it is the
// correct twin. Variables are atomics where the bug is one of order, so that only the program's own
// check can find it, and not the race detector.
import { type Operation, startThread, type Thread } from "rtemu";

export type Body = () => Operation;

export function* runAll(...bodies: Body[]): Operation {
  const threads: Thread[] = [];
  for (const body of bodies) threads.push(yield* startThread(body));
  for (const thread of threads) yield* thread.join();
}

export function copies(count: number, body: Body): Body[] {
  return Array.from({ length: count }, () => body);
}

/** The numbers among the arguments. */
export function countsOf(args: string[]): number[] {
  return args.map(Number).filter(Number.isInteger);
}
