// Counts of durations, in buckets about a tenth wide, so that memory does not grow with a run.

const BUCKETS_PER_DOUBLING = 8;

/** By bucket. It is an object rather than a sparse array so that it survives JSON. */
export type Histogram = Record<number, number>;

export function addSample(histogram: Histogram, durationNs: number): void {
  const bucket = durationNs < 1 ? 0 : 1 + Math.ceil(Math.log2(durationNs) * BUCKETS_PER_DOUBLING);
  histogram[bucket] = (histogram[bucket] ?? 0) + 1;
}

/** The upper edge of the bucket below which this share of the samples lies. */
export function percentileNs(histogram: Histogram, share: number): number {
  const buckets = Object.entries(histogram);
  let wanted = share * buckets.reduce((sum, [, count]) => sum + count, 0);
  for (const [bucket, count] of buckets) {
    wanted -= count;
    if (wanted <= 0)
      return bucket === "0" ? 0 : Math.round(2 ** ((Number(bucket) - 1) / BUCKETS_PER_DOUBLING));
  }
  return 0;
}
