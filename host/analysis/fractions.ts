// Sums of fractions, compared exactly: ten tasks of 0.1 fill a CPU, and no more.
import type { Load } from "./model.ts";

/** Both parts are whole numbers. */
export type Fraction = readonly [numerator: number, denominator: number];

/** Far above the rounding error of adding or multiplying some thousand doubles. */
const CLEAR_MARGIN = 1e-9;

export function utilisations(loads: readonly Load[]): Fraction[] {
  return loads.map(({ costNs, periodNs }) => [costNs, periodNs]);
}

export function densities(loads: readonly Load[]): Fraction[] {
  return loads.map(({ costNs, deadlineNs, periodNs }) => [costNs, Math.min(deadlineNs, periodNs)]);
}

export function sumOf(fractions: readonly Fraction[]): number {
  return fractions.reduce((sum, [numerator, denominator]) => sum + numerator / denominator, 0);
}

export function sumIsAtMost(fractions: readonly Fraction[], whole: number): boolean {
  const excess = sumOf(fractions) - whole;
  if (Math.abs(excess) > CLEAR_MARGIN) return excess < 0;
  let [top, bottom] = [0n, 1n];
  for (const [numerator, denominator] of fractions) {
    top = top * BigInt(denominator) + BigInt(numerator) * bottom;
    bottom *= BigInt(denominator);
  }
  return top <= BigInt(whole) * bottom;
}

export function productOf(fractions: readonly Fraction[]): number {
  return fractions.reduce((product, [top, bottom]) => (product * top) / bottom, 1);
}

export function productIsAtMost(fractions: readonly Fraction[], whole: number): boolean {
  const excess = productOf(fractions) - whole;
  if (Math.abs(excess) > CLEAR_MARGIN) return excess < 0;
  const multiply = (part: 0 | 1): bigint =>
    fractions.reduce((product, fraction) => product * BigInt(fraction[part]), 1n);
  return multiply(0) <= BigInt(whole) * multiply(1);
}

/** Such as "0.48 <= 1", with as many decimals as it takes to tell the two apart. */
export function formatComparison(value: number, limit: number, isAtMost: boolean): string {
  const digits = [4, 8].find((n) => value.toFixed(n) !== limit.toFixed(n)) ?? (isAtMost ? 4 : 15);
  const [left, right] = [value, limit].map((number) => Number(number.toFixed(digits)));
  return `${left} ${isAtMost ? "<=" : ">"} ${right}`;
}
