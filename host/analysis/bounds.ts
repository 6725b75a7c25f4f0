// Utilisation bounds.
import {
  type Fraction,
  formatComparison,
  productIsAtMost,
  productOf,
  sumIsAtMost,
  sumOf,
  utilisations,
} from "./fractions.ts";
import { DEADLINE_LEVEL, type Load, ms, type Test } from "./model.ts";

const MAX_TERMS_SHOWN = 8;

/** `cpus` is how many the tasks share. */
export function capacityTest(loads: readonly Load[], cpus: number): Test {
  const shares = utilisations(loads);
  const isPassed = sumIsAtMost(shares, cpus);
  const explain = (): string[] => {
    const terms = shares.map((share) => share.map(ms).join("/"));
    const sum = terms.length > MAX_TERMS_SHOWN ? "sum of C/T" : terms.join(" + ");
    return [`U = ${sum} = ${formatComparison(sumOf(shares), cpus, isPassed)}`];
  };
  return { name: "Utilisation", kind: "necessary", isPassed, explain };
}

/** Liu and Layland's model: D = T, no jitter, and a shorter period has a higher priority. */
function isRateMonotonic(loads: readonly Load[]): boolean {
  const sorted = loads.toSorted((a, b) => a.periodNs - b.periodNs || b.level - a.level);
  return sorted.every(({ periodNs, deadlineNs, jitterNs, level, overruns }, index) => {
    const last = sorted[index - 1];
    const isInOrder = !last || last.level > level || last.periodNs === periodNs;
    const isPlain = deadlineNs === periodNs && jitterNs === 0 && !overruns;
    return isPlain && isInOrder && level > 0 && level < DEADLINE_LEVEL;
  });
}

function liuLaylandTest(loads: readonly Load[]): Test {
  const count = loads.length;
  const shares = utilisations(loads);
  const bound = count * (2 ** (1 / count) - 1);
  const isPassed = sumOf(shares) <= bound;
  const explain = (): string[] => [
    `U = ${formatComparison(sumOf(shares), bound, isPassed)} = n(2^(1/n) - 1) for n = ${count}`,
  ];
  return { name: "Liu-Layland bound", kind: "sufficient", isPassed, explain };
}

function hyperbolicTest(loads: readonly Load[]): Test {
  const factors = loads.map(({ costNs, periodNs }): Fraction => [costNs + periodNs, periodNs]);
  const isPassed = productIsAtMost(factors, 2);
  const explain = (): string[] => [
    `product of (1 + C/T) = ${formatComparison(productOf(factors), 2, isPassed)}`,
  ];
  return { name: "Hyperbolic bound", kind: "sufficient", isPassed, explain };
}

/** For one CPU. There are none unless the tasks fit Liu and Layland's model. */
export function rateMonotonicTests(loads: readonly Load[]): Test[] {
  return isRateMonotonic(loads) ? [liuLaylandTest(loads), hyperbolicTest(loads)] : [];
}
