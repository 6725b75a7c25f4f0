// A set of up to 64 CPUs is two 32-bit words, low and high.

export function maskHas(low: number, high: number, cpu: number): boolean {
  return (((cpu < 32 ? low : high) >>> cpu) & 1) !== 0;
}

/** The position of the lowest set bit of a word that is not 0. */
export function lowestBit(word: number): number {
  return 31 - Math.clz32(word & -word);
}

export function firstOfMask(low: number, high: number): number {
  return low !== 0 ? lowestBit(low) : 32 + lowestBit(high);
}

export function sizeOfMask(low: number, high: number): number {
  let size = 0;
  for (let word = low; word !== 0; word &= word - 1) size++;
  for (let word = high; word !== 0; word &= word - 1) size++;
  return size;
}

export function maskToList(low: number, high: number): number[] {
  const cpus: number[] = [];
  for (let rest = low; rest !== 0; rest &= rest - 1) cpus.push(lowestBit(rest));
  for (let rest = high; rest !== 0; rest &= rest - 1) cpus.push(32 + lowestBit(rest));
  return cpus;
}

export type Mask = readonly [low: number, high: number];

export function intersection(one: Mask, other: Mask): Mask {
  return [one[0] & other[0], one[1] & other[1]];
}

export function isEmpty([low, high]: Mask): boolean {
  return (low | high) === 0;
}

/** CPUs beyond the 64th are dropped. */
export function listToMask(cpus: Iterable<number>): Mask {
  let low = 0;
  let high = 0;
  for (const cpu of cpus) {
    if (cpu < 32) low |= 1 << cpu;
    else if (cpu < 64) high |= 1 << cpu;
  }
  return [low, high];
}

export function maskOfFirst(count: number): Mask {
  return [(2 ** Math.min(count, 32) - 1) | 0, count > 32 ? (2 ** (count - 32) - 1) | 0 : 0];
}
