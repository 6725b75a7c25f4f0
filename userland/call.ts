// What `yield*` is given: one call to the kernel.
import { isRestart } from "../kernel/abi/signals.ts";
import { LOWEST_ERROR, MAX_PAYLOAD_UNITS, type Trap } from "../kernel/abi/syscalls.ts";

/** Something that a program does with `yield*`, and that gives a `Result`. */
export type Operation<Result = void> = Iterable<unknown, Result, unknown>;

/** What a thread's last call left behind. The runtime swaps it with the thread. */
export const lastCall = { errno: 0, reply: undefined as string | undefined };

/**
 * A call is its own iterator and its own iterator result, so that it costs one allocation. It
 * yields itself, is resumed with the kernel's answer, and returns that as C would: -1 and errno.
 * After a signal, the answer may be to yield itself again.
 */
export class Call implements Trap {
  readonly nr: number;
  readonly a: number;
  readonly b: number;
  readonly c: number;
  readonly d: number;
  payload: string | undefined;
  site = 0;
  done = false;
  value: Call | number = 0;

  constructor(nr: number, a: number, b: number, c: number, d: number) {
    this.nr = nr;
    this.a = a;
    this.b = b;
    this.c = c;
    this.d = d;
  }

  [Symbol.iterator](): this {
    this.value = 0;
    return this;
  }

  next(result: number): this {
    const isAnswered = this.value === this;
    this.done = isAnswered;
    if (!isAnswered) this.value = this;
    else if (result >= 0 || result < LOWEST_ERROR) this.value = result;
    else if (isRestart(result)) this.done = false;
    else {
      lastCall.errno = -result;
      this.value = -1;
    }
    return this;
  }
}

export function trap(nr: number, a = 0, b = 0, c = 0, d = 0): Operation<number> {
  return new Call(nr, a, b, c, d) as Operation<number>;
}

export function trapWith(nr: number, payload: unknown, a = 0, b = 0): Operation<number> {
  const call = new Call(nr, a, b, 0, 0);
  call.payload = JSON.stringify(payload);
  if (call.payload.length > MAX_PAYLOAD_UNITS) {
    throw new RangeError(`a call's arguments may take ${MAX_PAYLOAD_UNITS} characters at most`);
  }
  return call as Operation<number>;
}

/** Makes a call whose answer is a value. Gives undefined, and sets errno, if there is none. */
export function* replyOf<Reply>(call: Operation<number>): Operation<Reply | undefined> {
  const result = yield* call;
  return result < 0 || lastCall.reply === undefined ? undefined : JSON.parse(lastCall.reply);
}
