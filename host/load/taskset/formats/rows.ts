// From the text of a table to its header and rows, whatever its delimiter and whatever is above it.
import { CsvError, parse } from "csv-parse/sync";
import { fail, type Place } from "../draft.ts";
import { isUnit, meaningOf, TASK_KEYS } from "../keys.ts";

const DELIMITERS = [",", ";", "\t", "|"];
const MAX_LINES_ABOVE_HEADER = 100;
const MAX_HEADER_UNITS = 2000;
const MAX_HEADER_LINES = 20;
const QUOTED_CELL = /(?<=^|[,;\t|] ?)"[^"]*"/g;
const SURE_SCORE = 100;

export interface Row {
  readonly cells: readonly string[];
  readonly place: Place;
}

export interface Table {
  readonly delimiter: string;
  readonly header: Row;
  readonly body: readonly Row[];
}

/** How much a line looks like the header. It is, if it names C and T and is no comment. */
function headerScore(line: string, delimiter: string): number {
  const keys = new Set(
    line.split(delimiter).flatMap((cell) => meaningOf(cell, TASK_KEYS)?.key ?? []),
  );
  if (!keys.has("C") || !keys.has("T")) return keys.size;
  return keys.size + (/^#\s*\p{L}/u.test(line) ? SURE_SCORE / 2 : SURE_SCORE);
}

/** A column's title may run on inside quotes, as "Period\n(ms)" does. */
function wholeLineAt(lines: readonly string[], index: number): string {
  const text = lines
    .slice(index, index + MAX_HEADER_LINES)
    .join("\n")
    .slice(0, MAX_HEADER_UNITS);
  return text.replace(QUOTED_CELL, (cell) => cell.replaceAll("\n", " ")).split("\n")[0];
}

function findHeader(lines: readonly string[], file: string): { index: number; delimiter: string } {
  let best = { index: 0, delimiter: "", score: 0 };
  const count = Math.min(lines.length, MAX_LINES_ABOVE_HEADER);
  for (let index = 0; index < count && best.score < SURE_SCORE; index++) {
    for (const delimiter of DELIMITERS) {
      const score = headerScore(wholeLineAt(lines, index), delimiter);
      if (score > best.score) best = { index, delimiter, score };
    }
  }
  if (best.score > 0) return best;
  fail(
    `${file}:1`,
    "there is no header; start with a row that names the columns, like name,C,T, with commas, semicolons or tabs between them",
  );
}

function parseRows(text: string, linesAbove: number, delimiter: string, file: string): Row[] {
  const rows: Row[] = [];
  let lastLine = linesAbove;
  const collect = (record: string[], { lines }: { lines: number }): null => {
    lastLine = linesAbove + lines;
    const firstLine = lastLine - record.join("").split("\n").length + 1;
    // Excel writes ="007" to keep a cell as text.
    const cells = record.map((cell) => cell.replace(/^="(.*)"$/s, "$1").trim());
    rows.push({ cells, place: `${file}:${firstLine}` });
    return null;
  };
  const leniency = {
    relax_column_count: true,
    relax_quotes: true,
    skip_empty_lines: true,
    trim: true,
  };
  try {
    parse(text, { ...leniency, delimiter, record_delimiter: "\n", on_record: collect });
  } catch (error) {
    if (!(error instanceof CsvError)) throw error;
    fail(
      `${file}:${lastLine + 1}`,
      'a quoted cell is not closed where it ends; add the ", and write "" for one inside it',
    );
  }
  return rows;
}

/** Such as `,ms,ms,-` under the header. */
function isRowOfUnits({ cells }: Row): boolean {
  return cells.some(isUnit) && !cells.some((cell) => /\d/.test(cell));
}

export function splitTable(text: string, file: string): Table {
  // Old DOS programs end a file with Ctrl-Z.
  const lines = text.replace(/\p{Cc}$/u, "").split("\n");
  const { index, delimiter } = findHeader(lines, file);
  // NumPy and gnuplot write the header as a comment.
  const fromHeader = lines
    .slice(index)
    .join("\n")
    .replace(/^# *(?=\p{L})/u, "");
  const [header, ...body] = parseRows(fromHeader, index, delimiter, file);
  if (body.length === 0 || !isRowOfUnits(body[0])) return { delimiter, header, body };
  const cells = header.cells.map((title, at) => {
    const unit = body[0].cells[at] ?? "";
    return /\p{L}/u.test(unit) && meaningOf(`${title} ms`, TASK_KEYS) ? `${title} ${unit}` : title;
  });
  return { delimiter, header: { ...header, cells }, body: body.slice(1) };
}
