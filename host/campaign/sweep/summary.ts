// The means over the seeds, for each point of the grid. Its size does not depend on the seeds.
import { type Cells, pointCount } from "./grid.ts";
import type { Sweep } from "./sweep.ts";

const MAX_FAILURES_KEPT = 5;

export class Summary {
  rows = 0;
  failedRows = 0;
  /** The first few. */
  readonly failures: { readonly row: number; readonly message: string }[] = [];
  readonly #sweep: Sweep;
  readonly #runs: Float64Array;
  /** By measure, then by point. A cell that is not a number is in neither. */
  readonly #sums: Float64Array[];
  readonly #counts: Float64Array[];

  constructor(sweep: Sweep) {
    const byPoint = (): Float64Array => new Float64Array(pointCount(sweep.grid.axes));
    this.#sweep = sweep;
    this.#runs = byPoint();
    this.#sums = sweep.measures.map(byPoint);
    this.#counts = sweep.measures.map(byPoint);
  }

  add(row: number, cells: Cells): void {
    const point = (row - 1) % this.#runs.length;
    this.rows++;
    this.#runs[point]++;
    this.#sweep.measures.forEach(({ column }, measure) => {
      const value = Number(cells[column]);
      if (cells[column] === "" || !Number.isFinite(value)) return;
      this.#sums[measure][point] += value;
      this.#counts[measure][point]++;
    });
    if (cells.failure !== "" && this.failedRows++ < MAX_FAILURES_KEPT) {
      this.failures.push({ row, message: String(cells.failure) });
    }
  }

  runsAt(point: number): number {
    return this.#runs[point];
  }

  /** By measure. Null where no row has given a number. */
  meansAt(point: number): (number | null)[] {
    return this.#counts.map((counts, measure) =>
      counts[point] === 0 ? null : this.#sums[measure][point] / counts[point],
    );
  }
}
