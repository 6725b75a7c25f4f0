// Runs the rows that a results file lacks, and appends them as they come.
import { appendFileSync, closeSync, existsSync, fsyncSync, openSync, truncateSync } from "node:fs";
import { InputError, onFile } from "../../base/errors.ts";
import { WorkerFault } from "../../run/pool.ts";
import { openRunner, type Runner, type RunnerOptions, runBatches } from "../runner.ts";
import {
  columnsOf,
  formatLines,
  isMisjudged,
  OtherSweepError,
  ResultsReader,
  stampOf,
} from "./results.ts";
import type { Summary } from "./summary.ts";
import { type BatchResult, type Cells, parametersOf, type RowRange, type Sweep } from "./sweep.ts";

/** Long enough that handing it out costs little, short enough that little is lost or waited for. */
const BATCH_MS = 100;
const MAX_BATCH_ROWS = 500;

export interface RunRowsOptions extends Pick<RunnerOptions, "workers" | "queue" | "onWarning"> {
  readonly path: string;
  readonly range: RowRange;
  /** Discards the earlier results in the file, even another sweep's. */
  readonly restart?: boolean;
  readonly signal?: AbortSignal;
  /** Called when the summary holds the rows that were in the file. */
  readonly onResumed?: () => void;
}

/** Throws unless the file is absent or holds some sweep's results, which may then be replaced. */
export function checkIsReplaceable(path: string, sweep: Sweep): void {
  try {
    if (existsSync(path)) new ResultsReader(path, sweep).rows().next();
  } catch (error) {
    if (!(error instanceof OtherSweepError)) throw error;
  }
}

/** Adds the file's rows to the summary. Returns how many of its bytes are to be kept. */
function readEarlierRows(sweep: Sweep, summary: Summary, options: RunRowsOptions): number {
  const { path, range, restart } = options;
  if (restart) checkIsReplaceable(path, sweep);
  if (restart || !existsSync(path)) return 0;
  const reader = new ResultsReader(path, sweep);
  try {
    for (const { row, cells, place } of reader.rows()) {
      if (row !== range.first + summary.rows || row > range.last) {
        const wanted = `rows ${range.first} to ${range.last} in order`;
        throw new OtherSweepError(
          `${place}: found row ${row}, but this run writes ${wanted}: the file is another shard's, or was sorted or edited`,
        );
      }
      if (isMisjudged(cells)) {
        options.onWarning?.(`${place}: a deadlock is stored as a success; running again from here`);
        break;
      }
      summary.add(row, cells);
    }
  } catch (error) {
    if (!(error instanceof OtherSweepError)) throw error;
    throw new InputError(`${error.message}. Use another --out, or --restart to discard the file`);
  }
  return reader.wholeBytes;
}

/** A row that hangs or kills its worker is a result like any other, and spoils no other row. */
async function runSpecs(sweep: Sweep, runner: Runner, specs: unknown[]): Promise<BatchResult> {
  try {
    return await runner.run<BatchResult>(sweep.task, specs);
  } catch (error) {
    if (!(error instanceof WorkerFault)) throw error;
    const rows: Cells[] = [];
    if (specs.length === 1) rows.push({ ok: 0, failure: `the run's worker ${error.message}` });
    else for (const spec of specs) rows.push(...(await runSpecs(sweep, runner, [spec])).rows);
    return { rows, elapsedMs: Infinity };
  }
}

/** Rows do not depend on their batch, so batches can be sized by how long the last ones took. */
async function runInOrder(
  sweep: Sweep,
  runner: Runner,
  { first, last }: RowRange,
  take: (rows: Cells[]) => void,
  signal?: AbortSignal,
): Promise<void> {
  const stamp = stampOf(sweep);
  let next = first;
  let batchRows = 1;
  const runBatch = async (start: number, length: number): Promise<Cells[]> => {
    const points = Array.from({ length }, (_, index) => parametersOf(sweep.grid, start + index));
    const specs = await Promise.all(points.map((point) => sweep.specOf(point)));
    const { rows, elapsedMs } = await runSpecs(sweep, runner, specs);
    const fitting = Math.ceil((length * BATCH_MS) / elapsedMs);
    batchRows = Math.max(Math.min(fitting, 2 * batchRows, MAX_BATCH_ROWS), 1);
    return rows.map((row, index) => ({
      row: start + index,
      ...points[index],
      ...row,
      sweep: stamp,
    }));
  };
  const start = (): Promise<Cells[]> | undefined => {
    if (next > last) return undefined;
    // Smaller towards the end, so that the workers finish together.
    const length = Math.min(batchRows, Math.ceil((last - next + 1) / runner.width));
    next += length;
    return runBatch(next - length, length);
  };
  await runBatches(runner, { start, take: (rows) => void take(rows), signal });
}

/** The caller holds the file's lock. */
export async function runRows(
  sweep: Sweep,
  summary: Summary,
  options: RunRowsOptions,
): Promise<void> {
  const { path, range, signal } = options;
  const keptBytes = readEarlierRows(sweep, summary, options);
  const missing = { first: range.first + summary.rows, last: range.last };
  const columns = columnsOf(sweep);
  options.onResumed?.();
  // The file is not touched until there is a row for it, so a sweep that cannot start loses nothing.
  let descriptor: number | undefined;
  const append = (rows: readonly Cells[]): void => {
    const table = rows.map((cells) => columns.map((column) => cells[column] ?? ""));
    onFile("write", path, () => {
      if (descriptor === undefined) {
        descriptor = openSync(path, "a");
        truncateSync(path, keptBytes);
        if (keptBytes === 0) table.unshift(columns);
      }
      appendFileSync(descriptor, formatLines(table));
    });
    for (const cells of rows) summary.add(Number(cells.row), cells);
  };
  const isDone = missing.first > missing.last;
  const runner = isDone ? undefined : await openRunner({ ...options, sources: sweep.sources });
  try {
    if (runner) await runInOrder(sweep, runner, missing, append, signal);
    else if (keptBytes === 0) append([]);
    if (descriptor !== undefined) onFile("write", path, fsyncSync.bind(null, descriptor));
  } finally {
    if (descriptor !== undefined) closeSync(descriptor);
    await runner?.close();
  }
}
