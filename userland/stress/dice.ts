import { createRandom } from "../../kernel/abi/random.ts";

/** Times are multiples of this, so that events on different CPUs often tie. */
const QUANTUM_NS = 10_000;

export class Dice {
  readonly #random: () => number;

  constructor(seed: number, stream: number) {
    this.#random = createRandom(seed, stream);
  }

  /** From `min` to `max`, both included. */
  between(min: number, max: number): number {
    return min + Math.floor(this.#random() * (max - min + 1));
  }

  oneIn(count: number): boolean {
    return this.between(1, count) === 1;
  }

  pick<Item>(items: readonly Item[]): Item {
    return items[this.between(0, items.length - 1)];
  }

  seed(): number {
    return this.between(0, 2 ** 31);
  }

  /** Now and then far longer, to outlast a slice or a budget. */
  durationNs(maxQuanta: number): number {
    const quanta = this.between(0, maxQuanta) * (this.oneIn(24) ? 20 : 1);
    return quanta * QUANTUM_NS + (this.oneIn(8) ? this.between(0, 999) : 0);
  }

  /** Often one CPU or all of them, and now and then none. */
  cpus(count: number): number[] {
    const all = Array.from({ length: count }, (_, cpu) => cpu);
    if (this.oneIn(3)) return [this.pick(all)];
    return this.oneIn(3) ? all : all.filter(() => this.oneIn(2));
  }
}
