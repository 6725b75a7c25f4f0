// The numbering of a sweep's rows. The seed changes slowest, so the first rows of a sweep cover its
// whole grid, and equal stretches of rows take about equal time.
import type { Shard } from "../../cli/campaign-flags.ts";
import type { Complain } from "./schema.ts";

const MAX_POINTS = 100_000;
const MAX_ROWS = 1e9;

export type Value = number | string;
/** By column. */
export type Cells = Readonly<Record<string, Value>>;

export interface Axis {
  readonly column: string;
  readonly values: readonly Value[];
}

/** A range is not spelled out, as it may be long. */
export type Seeds = readonly number[] | { readonly first: number; readonly length: number };

export interface Grid {
  /** The last changes fastest. */
  readonly axes: readonly Axis[];
  readonly seeds: Seeds;
}

/** Rows count from 1. It is empty if `last` is below `first`. */
export interface RowRange {
  readonly first: number;
  readonly last: number;
}

export function pointCount(axes: readonly Axis[]): number {
  return axes.reduce((count, { values }) => count * values.length, 1);
}

export function rowCount({ axes, seeds }: Grid): number {
  return pointCount(axes) * seeds.length;
}

export function checkedGrid(axes: readonly Axis[], seeds: Seeds, complain: Complain): Grid {
  const points = pointCount(axes);
  if (points > MAX_POINTS)
    complain([], `the grid has ${points} points; the limit is ${MAX_POINTS}`);
  if (points * seeds.length > MAX_ROWS) {
    complain(["seeds"], `that makes ${points * seeds.length} rows; the limit is ${MAX_ROWS}`);
  }
  return { axes, seeds };
}

/** The combination of values with this index, from 0. */
export function pointAt(axes: readonly Axis[], index: number): Cells {
  const point: Record<string, Value> = {};
  let stride = pointCount(axes);
  for (const { column, values } of axes) {
    stride /= values.length;
    point[column] = values[Math.floor(index / stride) % values.length];
  }
  return point;
}

/** The inverse of `pointAt`. */
export function indexOfPoint(axes: readonly Axis[], point: Cells): number {
  return axes.reduce(
    (index, { column, values }) => index * values.length + values.indexOf(point[column]),
    0,
  );
}

export function allPoints(axes: readonly Axis[]): Cells[] {
  return Array.from({ length: pointCount(axes) }, (_, index) => pointAt(axes, index));
}

/** The row's seed, and its value on each axis. */
export function parametersOf({ axes, seeds }: Grid, row: number): Cells {
  const points = pointCount(axes);
  const round = Math.floor((row - 1) / points);
  const seed = "first" in seeds ? seeds.first + round : seeds[round];
  return { seed, ...pointAt(axes, (row - 1) % points) };
}

export function rowsOfShard(grid: Grid, { index, count }: Shard): RowRange {
  const boundary = (shards: number): number => Math.floor((rowCount(grid) * shards) / count);
  return { first: boundary(index - 1) + 1, last: boundary(index) };
}
