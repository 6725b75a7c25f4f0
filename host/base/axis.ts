// Round times for an axis. This file also runs in the browser.

export interface Tick {
  readonly timeNs: number;
  readonly label: string;
}

const UNITS = [
  ["s", 1e9],
  ["ms", 1e6],
  ["µs", 1e3],
  ["ns", 1],
] as const;

/** The least of 1, 2 or 5 times a power of ten that is at least `value`. */
export function roundStep(value: number): number {
  const power = 10 ** Math.floor(Math.log10(value));
  return power * ([1, 2, 5].find((factor) => factor * power >= value) ?? 10);
}

function unitOf(timeNs: number): (typeof UNITS)[number] {
  return UNITS.find(([, unitNs]) => Math.abs(timeNs) >= unitNs) ?? UNITS[1];
}

/** To the nanosecond, without trailing zeros. */
export function formatTime(timeNs: number, [unit, unitNs] = unitOf(timeNs)): string {
  const digits = (Math.round(timeNs) / unitNs).toFixed(Math.log10(unitNs));
  return `${digits.includes(".") ? digits.replace(/\.?0+$/, "") : digits} ${unit}`;
}

/** At most about `most` ticks, all in one unit. */
export function ticksBetween(fromNs: number, toNs: number, most: number): Tick[] {
  const stepNs = roundStep(Math.max((toNs - fromNs) / Math.max(most, 1), 1));
  const unit = unitOf(toNs);
  const ticks: Tick[] = [];
  for (let timeNs = Math.ceil(fromNs / stepNs) * stepNs; timeNs <= toNs; timeNs += stepNs) {
    ticks.push({ timeNs, label: timeNs === 0 ? "0" : formatTime(timeNs, unit) });
  }
  return ticks;
}
