// The exact response-time test for rate-monotonic priorities on one CPU, in whole milliseconds.

export interface Reservation {
  readonly pid: number;
  readonly costMs: number;
  readonly periodMs: number;
}

export interface Miss extends Reservation {
  /** Of its first job, or Infinity beyond `HORIZON_MS`. */
  readonly responseMs: number;
}

interface Level {
  readonly last: Reservation;
  readonly costMs: number;
}

/** Where the search for a late task's response time gives up: there may be none. */
const HORIZON_MS = 100_000;

/**
 * Tasks of one period, in whatever order they run, delay the others and their own last as one task
 * would. So each period is tested once, in the name of its last task. Shortest period first.
 */
function mergeByPeriod(reservations: readonly Reservation[]): Level[] {
  const levels = new Map<number, Level>();
  for (const last of reservations) {
    const costMs = last.costMs + (levels.get(last.periodMs)?.costMs ?? 0);
    levels.set(last.periodMs, { last, costMs });
  }
  return [...levels.values()].sort((one, other) => one.last.periodMs - other.last.periodMs);
}

/** The most urgent task that would miss a deadline. Among equal periods, the earlier runs first. */
export function findMiss(reservations: readonly Reservation[]): Miss | undefined {
  const levels = mergeByPeriod(reservations);
  // A level's response is at least that of the level above, so the search goes on from there.
  let responseMs = 0;
  let idleShare = 1;
  for (const [index, { last, costMs }] of levels.entries()) {
    // A response is at least cost / idleShare. The 2 keeps rounding from deciding anything.
    if (idleShare * HORIZON_MS * 2 < costMs) return { ...last, responseMs: Infinity };
    idleShare -= costMs / last.periodMs;
    for (let demandMs = responseMs + costMs; demandMs > responseMs; ) {
      if (demandMs > HORIZON_MS) return { ...last, responseMs: Infinity };
      responseMs = demandMs;
      demandMs = costMs;
      for (let above = 0; above < index; above++) {
        demandMs += Math.ceil(responseMs / levels[above].last.periodMs) * levels[above].costMs;
      }
    }
    if (responseMs > last.periodMs) return { ...last, responseMs };
  }
  return undefined;
}

export function describeMiss({ pid, costMs, periodMs, responseMs }: Miss): string {
  const response = responseMs === Infinity ? `over ${HORIZON_MS}` : responseMs;
  return `PID ${pid} (C ${costMs} ms, T ${periodMs} ms) would miss its deadline: its response time would be ${response} ms`;
}
