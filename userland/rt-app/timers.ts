// rt-app's timers. Each use moves a timer's expiry on by a period.
import type { Operation } from "../call.ts";
import { Atomic } from "../sync/index.ts";

export interface Timer {
  /** Gives the new expiry. The first use counts from `originNs`. */
  advance(originNs: number, periodNs: number): Operation<number>;
  rebase(nowNs: number): Operation<unknown>;
  /** The expiry that a thread released at `releaseNs` will get from its next `advance`. */
  expectedExpiryNs(originNs: number, periodNs: number, releaseNs: number): number;
}

export class OwnTimer implements Timer {
  #expiryNs: number | undefined;

  *advance(originNs: number, periodNs: number): Operation<number> {
    this.#expiryNs = this.expectedExpiryNs(originNs, periodNs);
    return this.#expiryNs;
  }

  *rebase(nowNs: number): Operation {
    this.#expiryNs = nowNs;
  }

  expectedExpiryNs(originNs: number, periodNs: number): number {
    return (this.#expiryNs ?? originNs) + periodNs;
  }
}

const UNUSED = -1;

export class SharedTimer implements Timer {
  readonly #expiryNs: Atomic;
  readonly #users: number;

  constructor(name: string, users: number) {
    this.#expiryNs = new Atomic(UNUSED, name);
    this.#users = users;
  }

  *advance(originNs: number, periodNs: number): Operation<number> {
    yield* this.#expiryNs.compareExchange(UNUSED, originNs);
    return (yield* this.#expiryNs.add(periodNs)) + periodNs;
  }

  rebase(nowNs: number): Operation<unknown> {
    return this.#expiryNs.store(nowNs);
  }

  /** It cannot be known, so this supposes that the users take turns. */
  expectedExpiryNs(_originNs: number, periodNs: number, releaseNs: number): number {
    return releaseNs + this.#users * periodNs;
  }
}
