// Draws `count` numbers from 0 to 1 with a given sum, uniformly among all that have it.

export type Random = () => number;

const MAX_DISCARDS = 1000;

/** `Math.pow` rounds differently in different versions of Node; these two do not. */
function root(value: number, degree: number): number {
  return Math.exp(Math.log(value) / degree);
}

function uuniFast(count: number, sum: number, random: Random): number[] {
  const shares: number[] = [];
  let rest = sum;
  for (let others = count - 1; others > 0; others--) {
    const restOfOthers = rest * root(random(), others);
    shares.push(rest - restOfOthers);
    rest = restOfOthers;
  }
  return [...shares, rest];
}

/**
 * Where nearly every draw would be discarded, it turns to RandFixedSum. Both have the same
 * distribution, so that changes only the time taken.
 */
export function uuniFastDiscard(count: number, sum: number, random: Random): number[] {
  for (let discards = 0; discards < MAX_DISCARDS; discards++) {
    const shares = uuniFast(count, sum, random);
    if (shares.every((share) => share <= 1)) return shares;
  }
  return randFixedSum(count, sum, random);
}

function logOfSum(logA: number, logB: number): number {
  const [low, high] = logA < logB ? [logA, logB] : [logB, logA];
  return low === -Infinity ? high : high + Math.log1p(Math.exp(low - high));
}

/**
 * The points of the n-cube with sum s form cones, from their centre to the faces on which one
 * coordinate is 0 or 1. Their volumes are s·V(n-1, s) and (n-s)·V(n-1, s-1), up to a common factor.
 * Returns, by n and by the number of 1s chosen so far, the share of the second kind.
 */
function chancesOfOne(count: number, sum: number): number[][] {
  const mostOnes = Math.floor(sum);
  const chances: number[][] = [];
  // As logarithms, because the volumes span more than a double's range.
  let volumes = Array.from({ length: mostOnes + 1 }, (_, ones): number =>
    ones === mostOnes ? 0 : -Infinity,
  );
  for (let n = 2; n <= count; n++) {
    const smaller = volumes;
    chances[n] = [];
    volumes = smaller.map((volume, ones) => {
      const rest = sum - ones;
      const withZero = Math.log(rest) + volume;
      const withOne = Math.log(Math.max(n - rest, 0)) + (smaller[ones + 1] ?? -Infinity);
      const total = logOfSum(withZero, withOne);
      chances[n][ones] = Math.exp(withOne - total);
      return total;
    });
  }
  return chances;
}

function shuffle(values: number[], random: Random): number[] {
  for (let index = values.length - 1; index > 0; index--) {
    const other = Math.floor(random() * (index + 1));
    [values[index], values[other]] = [values[other], values[index]];
  }
  return values;
}

/** Picks a cone by its volume and a depth in it, then does the same on the cone's base. */
export function randFixedSum(count: number, sum: number, random: Random): number[] {
  if (sum >= count) return Array(count).fill(1);
  const chances = chancesOfOne(count, sum);
  const shares: number[] = [];
  // What remains to be drawn is mapped to offset + scale·x.
  let [offset, scale, ones] = [0, 1, 0];
  for (let n = count; n > 1; n--) {
    const face = random() < chances[n][ones] ? 1 : 0;
    const depth = root(random(), n - 1);
    offset += (scale * (1 - depth) * (sum - ones)) / n;
    scale *= depth;
    shares.push(offset + scale * face);
    ones += face;
  }
  return shuffle([...shares, offset + scale * (sum - ones)], random);
}
