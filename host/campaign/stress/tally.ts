// What stress runs add up to. It travels from workers as JSON.
import type { OperationCounts } from "../../../userland/stress/plan.ts";
import type { Histogram } from "./histogram.ts";

export interface Violation {
  readonly seed: number;
  /** "invariant", "panic", "stuck", "leak", or the kind of a program's or a module's failure. */
  readonly kind: string;
  readonly timeMs: number;
  /** With each CPU's last events. */
  readonly message: string;
  readonly dump: readonly string[];
  /** On the virtual engines: how few of the seed's operations still bring it about. */
  readonly shrunk?: { readonly from: number; readonly to: number; readonly kinds: OperationCounts };
}

export interface Tally {
  seeds: number;
  readonly operations: OperationCounts;
  readonly timerLatency: Histogram;
  /** By lock, with each CPU's under one name. Counted on `live` only. */
  readonly acquisitions: Record<string, number>;
  readonly contentions: Record<string, number>;
  violation?: Violation;
}

export function emptyTally(): Tally {
  return { seeds: 0, operations: {}, timerLatency: {}, acquisitions: {}, contentions: {} };
}

export function addCounts(
  total: Partial<Record<string, number>>,
  counts: Partial<Record<string, number>>,
): void {
  for (const [key, count = 0] of Object.entries(counts)) total[key] = (total[key] ?? 0) + count;
}

export function sumOf(counts: Partial<Record<string, number>>): number {
  return Object.values(counts).reduce((sum: number, count = 0) => sum + count, 0);
}

export function addTally(total: Tally, part: Tally): void {
  total.seeds += part.seeds;
  total.violation ??= part.violation;
  for (const key of ["operations", "timerLatency", "acquisitions", "contentions"] as const) {
    addCounts(total[key], part[key]);
  }
}
