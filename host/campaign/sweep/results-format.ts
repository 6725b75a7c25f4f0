// A sweep's CSV, which is also its journal: one line a row, in order, each ending in a stamp that
// names the format and the sweep. So a line that has its newline is whole, and says whose it is.
import { isUtf8 } from "node:buffer";
import { closeSync, openSync, readSync } from "node:fs";
import { parse } from "csv-parse/sync";
import { stringify } from "csv-stringify/sync";
import { InputError, onFile } from "../../base/errors.ts";
import { printable } from "../../base/text.ts";
import { type Cells, rowCount, type Value } from "./grid.ts";
import type { Sweep } from "./sweep.ts";

const FORMAT_VERSION = 1;
const CHUNK_BYTES = 2 ** 16;
const MAX_LINE_BYTES = 2 ** 20;
const NEWLINE = 0x0a;
const ANY_HEADER = /^row,seed,.*,sweep$/;

/** The file is whole, but its rows are not this sweep's. */
export class OtherSweepError extends InputError {}

export interface ResultLine {
  readonly row: number;
  /** Without the newline. */
  readonly text: string;
  readonly cells: Cells;
  /** Such as "rm.csv:12". */
  readonly place: string;
}

export function columnsOf({ grid, resultColumns }: Sweep): string[] {
  return ["row", "seed", ...grid.axes.map(({ column }) => column), ...resultColumns, "sweep"];
}

export function stampOf({ fingerprint }: Sweep): string {
  return `v${FORMAT_VERSION}-${fingerprint}`;
}

/** Text stays on one line, and a spreadsheet does not take it for a formula. */
export function formatLines(rows: readonly (readonly Value[])[]): string {
  const oneLine = (value: Value): Value => (typeof value === "string" ? printable(value) : value);
  return stringify(
    rows.map((row) => row.map(oneLine)),
    { cast: { string: (text) => (/^[=+\-@]/.test(text) ? `'${text}` : text) } },
  );
}

function splitLine(text: string): string[] {
  try {
    return text.includes('"') ? parse(text)[0] : text.split(",");
  } catch {
    return [];
  }
}

/** Reads results a piece at a time. A last line without its newline is left out. */
export class ResultsReader {
  readonly path: string;
  /** The length of the whole lines read so far. */
  wholeBytes = 0;
  readonly #sweep: Sweep;
  readonly #columns: readonly string[];
  #rest = Buffer.alloc(0);

  constructor(path: string, sweep: Sweep) {
    this.path = path;
    this.#sweep = sweep;
    this.#columns = columnsOf(sweep);
  }

  *#lines(): Generator<string> {
    const descriptor = onFile("read", this.path, () => openSync(this.path, "r"));
    const chunk = Buffer.alloc(CHUNK_BYTES);
    try {
      while (this.#rest.length < MAX_LINE_BYTES) {
        const length = onFile("read", this.path, () => readSync(descriptor, chunk));
        if (length === 0) return;
        const bytes = Buffer.concat([this.#rest, chunk.subarray(0, length)]);
        const end = bytes.lastIndexOf(NEWLINE) + 1;
        if (!isUtf8(bytes.subarray(0, end))) throw this.#notResults();
        const text = bytes.toString("utf8", 0, end);
        this.#rest = bytes.subarray(end);
        this.wholeBytes += end;
        yield* text.split(/\r?\n/).slice(0, -1);
      }
      throw this.#notResults();
    } finally {
      closeSync(descriptor);
    }
  }

  #notResults(): InputError {
    return new InputError(
      `${this.path} is not a sweep's results, or another program has saved them in its own form; it was left as it is, so name another file`,
    );
  }

  #otherSweep(): InputError {
    return new OtherSweepError(
      `${this.path} holds the results of a different sweep: ${this.#sweep.file}, a file that it runs, or rtemu's version has changed`,
    );
  }

  #parseRow(text: string, place: string): ResultLine {
    const values = splitLine(text);
    const row = Number(values[0]);
    const stamp = values.at(-1) ?? "";
    const isWhole = values.length === this.#columns.length && /^[1-9]\d*$/.test(values[0]);
    if (isWhole && stamp === stampOf(this.#sweep) && row <= rowCount(this.#sweep.grid)) {
      const cells = Object.fromEntries(this.#columns.map((name, index) => [name, values[index]]));
      return { row, text, cells, place };
    }
    const [, version] = /^v(\d+)-\w+$/.exec(stamp) ?? [];
    if (Number(version) > FORMAT_VERSION) {
      throw new InputError(`${place}: these results are in format ${version}; upgrade rtemu`);
    }
    if (isWhole && version && stamp !== stampOf(this.#sweep)) throw this.#otherSweep();
    throw new InputError(
      `${place}: this line is damaged; delete it and those after it, and the sweep will run them again`,
    );
  }

  *rows(): Generator<ResultLine> {
    const header = formatLines([this.#columns]);
    let lineNumber = 0;
    for (const line of this.#lines()) {
      if (++lineNumber > 1) {
        if (line !== "") yield this.#parseRow(line, `${this.path}:${lineNumber}`);
        continue;
      }
      const found = line.replace(/^\ufeff/, "");
      if (!ANY_HEADER.test(found)) throw this.#notResults();
      if (`${found}\n` !== header) throw this.#otherSweep();
    }
    if (lineNumber === 0 && !header.startsWith(this.#rest.toString())) throw this.#notResults();
  }
}
