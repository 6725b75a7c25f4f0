// Durations as users write and read them.
import { MAX_TIME_NS } from "../../machine/limits.ts";
import { InputError } from "./errors.ts";

export const UNIT_NS: Readonly<Record<string, number>> = {
  ns: 1,
  us: 1e3,
  µs: 1e3,
  μs: 1e3,
  ms: 1e6,
  s: 1e9,
  m: 60e9,
  min: 60e9,
  h: 3600e9,
  d: 86_400e9,
};

/** Nanoseconds. A bare number is milliseconds. `what` names the value in an error. */
export function parseDuration(value: string | number, what: string): number {
  const match = /^\+?((?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?)\s*(\p{L}*)$/iu.exec(String(value).trim());
  const unit = match?.[2].toLowerCase() || "ms";
  if (!match || !Object.hasOwn(UNIT_NS, unit)) {
    throw new InputError(
      `${what}: ${JSON.stringify(value)} is not a duration; write it like 250ms, 3s or 1h (units: ns, us, ms, s, min, h, d)`,
    );
  }
  const durationNs = Math.round(Number(match[1]) * UNIT_NS[unit]);
  if (durationNs > MAX_TIME_NS)
    throw new InputError(`${what}: ${value} is over the limit of 104 days`);
  return durationNs;
}

/** In the largest unit that keeps it at 1 or more, with up to three decimals. */
export function formatDuration(durationNs: number): string {
  const unit = ["s", "ms", "us"].find((name) => Math.abs(durationNs) >= UNIT_NS[name]) ?? "ns";
  return `${Number((durationNs / UNIT_NS[unit]).toFixed(3))} ${unit}`;
}

/** Milliseconds, to the nanosecond. */
export function toMs(durationNs: number): number {
  return Math.round(durationNs) / 1e6;
}
