// Memory that threads share. Every access is sequentially consistent, and a point at which
// another thread may run.
import { Errno } from "../../kernel/abi/errno.ts";
import { FutexOp, SyncCall } from "../../kernel/abi/sync.ts";
import { lastCall, type Operation, trap } from "../call.ts";
import { integer, nanoseconds, rejectArgument } from "../check.ts";
import { idOf, type ObjectOptions, SyncObject } from "./object.ts";

/** `new Shared(0)` holds any number, not just 0. */
type Widened<Value> = Value extends boolean ? boolean : number;

abstract class Word<Value extends number | boolean> extends SyncObject {
  readonly #type: string;

  constructor(kind: "variable" | "atomic", value: Value, options: string | ObjectOptions) {
    const call = kind === "atomic" ? "Atomic" : "Shared";
    if (typeof value !== "number" && typeof value !== "boolean") {
      rejectArgument(call, "the first value must be a number or a boolean", value);
    }
    super(call, { kind, word: Object.is(value, -0) ? "-0" : String(Number(value)) }, options);
    this.#type = typeof value;
  }

  protected encode(value: Widened<Value>): number {
    if (typeof value === this.#type) return Number(value);
    return rejectArgument(this.name, `the value must be a ${this.#type}`, value);
  }

  protected access(nr: number, b = 0, c = 0): Operation<Widened<Value>> {
    const word = this.read(nr, b, c);
    return (this.#type === "number" ? word : asBoolean(word)) as Operation<Widened<Value>>;
  }

  /** `count > 0` would quietly be false, and hide the very bug that is looked for. */
  [Symbol.toPrimitive](): never {
    throw new TypeError(`${this.name} is not a plain value; read it with yield* and load()`);
  }

  load(): Operation<Widened<Value>> {
    return this.access(SyncCall.Load);
  }

  store(value: Widened<Value>): Operation<unknown> {
    return this.read(SyncCall.Store, this.encode(value));
  }
}

function* asBoolean(word: Operation<number>): Operation<boolean> {
  return (yield* word) !== 0;
}

/**
 * A plain variable that holds a number or a boolean. Two accesses, one of them a store, that
 * nothing puts in order are reported as a data race.
 */
export class Shared<Value extends number | boolean = number> extends Word<Value> {
  constructor(value: Value, options: string | ObjectOptions = {}) {
    super("variable", value, options);
  }
}

/** Never a data race. What came before a store also comes before the loads that see it. */
export class Atomic<Value extends number | boolean = number> extends Word<Value> {
  constructor(value: Value, options: string | ObjectOptions = {}) {
    super("atomic", value, options);
  }

  /** Gives the old value. */
  exchange(value: Widened<Value>): Operation<Widened<Value>> {
    return this.access(SyncCall.Exchange, this.encode(value));
  }

  /** Stores `value` if it holds `expected`. Gives the old value either way. */
  compareExchange(expected: Widened<Value>, value: Widened<Value>): Operation<Widened<Value>> {
    return this.access(SyncCall.CompareExchange, this.encode(value), this.encode(expected));
  }

  /** Gives the old value. */
  add(this: Atomic<number>, amount: number): Operation<number> {
    return this.access(SyncCall.Add, this.encode(amount));
  }
}

/**
 * futex(2), with an absolute time limit. Like other system calls, it gives -1 and sets errno.
 * `value` is what FUTEX_WAIT expects, or how many FUTEX_WAKE wakes: at least one.
 */
export function* futex(
  word: Atomic<number>,
  op: (typeof FutexOp)[keyof typeof FutexOp],
  value = 0,
  untilNs = Infinity,
): Operation<number> {
  if (!(word instanceof Atomic)) rejectArgument("futex", "the word must be an Atomic", word);
  if (typeof value !== "number") rejectArgument("futex", "the value must be a number", value);
  const limitNs = nanoseconds("futex", "the time", untilNs);
  const id = yield* idOf(word);
  const errno = lastCall.errno;
  for (;;) {
    const result = yield* trap(SyncCall.Futex, id, integer("futex", "op", op), value, limitNs);
    // Linux always takes up a wait for a PI futex again after a signal handler.
    if (result >= 0 || lastCall.errno !== Errno.EINTR || op !== FutexOp.FUTEX_LOCK_PI)
      return result;
    lastCall.errno = errno;
  }
}

export { FutexOp };
