// Handing out the rows of a table. Nothing but three counters needs wiping at boot.
import { defineGlobals, INT } from "../../machine/ram.ts";

export interface Pool {
  /** The address of a row, with its old contents, or 0 if there is none left. */
  take(): number;
  free(row: number): void;
  /** Whether the row has been handed out since boot, so that its contents are this machine's. */
  wasUsed(row: number): boolean;
  inUse(): number;
}

/** Rows 1 to `rows`. A free row's `link` field is the pool's. The caller does the locking. */
export function definePool(rows: number, stride: number, link: Int32Array): Pool {
  const pool = defineGlobals({ firstFree: INT, everUsed: INT, inUse: INT });
  return {
    take(): number {
      if (pool.inUse[0] === rows) return 0;
      pool.inUse[0]++;
      const row = pool.firstFree[0];
      if (row === 0) return ++pool.everUsed[0] * stride;
      pool.firstFree[0] = link[row];
      return row;
    },
    free(row: number): void {
      pool.inUse[0]--;
      link[row] = pool.firstFree[0];
      pool.firstFree[0] = row;
    },
    wasUsed: (row) => row <= pool.everUsed[0] * stride,
    inUse: () => pool.inUse[0],
  };
}

/** Takes `row` out of the list that starts at `first`, and returns the list's new start. */
export function unlink(first: number, next: Int32Array, row: number): number {
  if (first === row) return next[row];
  let before = first;
  while (next[before] !== row) before = next[before];
  next[before] = next[row];
  return first;
}
