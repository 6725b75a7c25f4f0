// Joins the results of shards into the file that one run of the whole sweep would have written.
import { existsSync } from "node:fs";
import { InputError } from "../../base/errors.ts";
import { OutputFile } from "../../base/files.ts";
import { rowCount } from "./grid.ts";
import { columnsOf, formatLines, type ResultLine, ResultsReader } from "./results-format.ts";
import type { Summary } from "./summary.ts";
import type { Sweep } from "./sweep.ts";

const MAX_GAPS_SHOWN = 8;

/** A file is open only while its rows are being read, as there may be thousands. */
function firstRowOf(path: string, sweep: Sweep): number {
  for (const { row } of new ResultsReader(path, sweep).rows()) return row;
  return Infinity;
}

function* linesInOrder(sweep: Sweep, paths: readonly string[]): Generator<ResultLine> {
  const files = paths.map((path) => ({ path, first: firstRowOf(path, sweep) }));
  for (const { path, first } of files.sort((one, other) => one.first - other.first || 0)) {
    let expected = first;
    for (const line of new ResultsReader(path, sweep).rows()) {
      if (line.row !== expected++) {
        throw new InputError(
          `${line.place}: expected row ${expected - 1}, not ${line.row}; the file was sorted or edited, so run its shard again with --restart`,
        );
      }
      yield line;
    }
  }
}

/** Shards may overlap, and be given in any order. The caller holds the output's lock. */
export function mergeShards(
  sweep: Sweep,
  summary: Summary,
  shards: readonly string[],
  path: string,
): void {
  // Refuses to replace anything but this sweep's own results.
  if (existsSync(path)) firstRowOf(path, sweep);
  const output = new OutputFile(path);
  const gaps: string[] = [];
  let next = 1;
  const skipTo = (row: number): void => {
    if (row > next) gaps.push(row === next + 1 ? `${next}` : `${next}-${row - 1}`);
    next = row + 1;
  };
  try {
    output.write(formatLines([columnsOf(sweep)]));
    for (const { row, text, cells } of linesInOrder(sweep, shards)) {
      if (row < next) continue;
      skipTo(row);
      output.write(`${text}\n`);
      summary.add(row, cells);
    }
    skipTo(rowCount(sweep.grid) + 1);
    if (gaps.length > 0) {
      const shown = gaps.slice(0, MAX_GAPS_SHOWN).join(", ");
      const more = gaps.length > MAX_GAPS_SHOWN ? " and more" : "";
      throw new InputError(
        `the shards lack rows ${shown}${more} of ${rowCount(sweep.grid)}; give every shard's file, and run unfinished shards again`,
      );
    }
    output.commit();
  } finally {
    output.discard();
  }
}
