// Task sets in CSV and TSV, as people and spreadsheets save them.

import { CsvError, parse } from "csv-parse/sync";
import { quote } from "../../../base/text.ts";
import {
  adviseOnKey,
  type Draft,
  DURATION_KEYS,
  fail,
  isRemark,
  isUnit,
  MAX_KEYS,
  meaningOf,
  type Place,
  type Section,
  TASK_KEYS,
} from "../draft.ts";
import { isBlank } from "../resolve.ts";

const NUMERIC_KEYS = [...DURATION_KEYS, "priority", "nice"];
const REQUIRED_COLUMNS = { C: "execution time", T: "period" };
const ROW_NUMBERS = /^(id|task[ _]?id|no\.?|nr\.?|index|unnamed: 0)$/i;
const SKIPPED = "";

interface Column {
  readonly title: string;
  /** Undefined for a column without a title. */
  readonly key: string | undefined;
}

function columnsOf({ cells: all, place }: Row): Column[] {
  const cells = all.slice(0, all.findLastIndex(Boolean) + 1);
  if (cells.length > MAX_KEYS) fail(place, `there are more than ${MAX_KEYS} columns`);
  const keys = cells.map((title) => (isRemark(title) ? SKIPPED : meaningOf(title, TASK_KEYS)?.key));
  const columns: Column[] = [];
  for (const [index, title] of cells.entries()) {
    const key = keys[index];
    if (key && keys.indexOf(key) < index) {
      fail(
        place,
        `the columns ${quote(cells[keys.indexOf(key)])} and ${quote(title)} both give ${key}; remove one`,
      );
    }
    if (ROW_NUMBERS.test(title) || (title === "" && index === 0)) {
      const isName = !keys.includes("name") && /id$/i.test(title);
      columns.push({ title: "name", key: isName ? "name" : SKIPPED });
    } else if (key === undefined && title !== "") {
      fail(place, `unknown column ${quote(title)}; ${adviseOnKey(title, TASK_KEYS)}`);
    } else columns.push({ title, key });
  }
  for (const [key, meaning] of Object.entries(REQUIRED_COLUMNS)) {
    if (!keys.includes(key))
      fail(place, `there is no column for the ${meaning}; add one named ${key}`);
  }
  return columns;
}

/** An empty row, a rule of dashes, a comment, or the header once more. */
function isFiller({ cells }: Row, header: Row, columns: readonly Column[]): boolean {
  const isEmpty = cells.every(
    (cell, index) => /^-*$/.test(cell) || columns[index]?.key === SKIPPED,
  );
  return (
    isEmpty ||
    /^#(?!\d)/.test(cells[0]) ||
    cells.every((cell, index) => cell === header.cells[index])
  );
}

/** Whether the last row adds up the others. A task may be named "sum" too. */
function endsWithTotals(rows: readonly Row[], columns: readonly Column[]): boolean {
  const last = rows.at(-1)?.cells ?? [];
  if (!/^(total|sum|summe|gesamt)s?:?$/i.test(last.find((cell) => cell !== "") ?? "")) return false;
  const [cost, period] = ["C", "T"].map((key) => columns.findIndex((column) => column.key === key));
  const isSum = (at: number): boolean => {
    const sum = rows.slice(0, -1).reduce((total, { cells }) => total + Number(cells[at]), 0);
    return Math.abs(sum - Number(last[at])) < 1e-6;
  };
  return [cost, period].every((at) => isBlank(last[at]) || isSum(at));
}

export function readTable(text: string, file: string): Draft {
  const { delimiter, header, body } = splitTable(text, file);
  const columns = columnsOf(header);
  const filled = body.filter((row) => !isFiller(row, header, columns));
  const rows = withPlainNumbers(filled, columns, delimiter);
  if (endsWithTotals(rows, columns)) rows.pop();
  const tasks = rows.map(({ cells, place }): Section => {
    const stray = cells.find((cell, at) => cell !== "" && columns[at]?.key === undefined);
    if (stray) {
      fail(
        place,
        `the cell ${quote(stray)} has no title above it; add one, or put a value that holds ${quote(delimiter)} in double quotes`,
      );
    }
    const fields = columns.flatMap(({ title, key }, at) =>
      key ? [{ key: title, value: cells[at], place }] : [],
    );
    return { fields, place };
  });
  return { settings: { fields: [], place: header.place }, tasks };
}

// From the text of a table to its header and rows, whatever its delimiter and whatever is above it.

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

function splitTable(text: string, file: string): { delimiter: string; header: Row; body: Row[] } {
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

// Numbers as spreadsheets save them: 1234.5, 1234,5, "1,234.5", 1.234,5 or 1 234,5.

type DecimalMark = "." | ",";

const NUMERAL = /\d+(?:[.,'’ \u00a0\u2009\u202f]\d+)*/g;
const SPELLINGS: Readonly<Record<DecimalMark, RegExp>> = {
  ".": /^(\d+|[1-9]\d{0,2}(?:[^\d.]\d{3})+)(?:\.(\d+))?$/,
  ",": /^(\d+|[1-9]\d{0,2}(?:[^\d,]\d{3})+)(?:,(\d+))?$/,
};
const MARKS: readonly DecimalMark[] = [".", ","];

/** In plain digits and a point, or undefined if it is no number under this mark. */
function read(numeral: string, mark: DecimalMark): string | undefined {
  const [, whole, fraction] = SPELLINGS[mark].exec(numeral) ?? [];
  return whole && whole.replace(/\D/g, "") + (fraction ? `.${fraction}` : "");
}

/** The marks that some number shows beyond doubt, as 2,5 and 0.125 do. */
function provenMarks(cells: readonly string[]): DecimalMark[] {
  const numerals = cells.flatMap((cell) => cell.match(NUMERAL) ?? []);
  return MARKS.filter((mark, index) =>
    numerals.some((numeral) => read(numeral, mark) && !read(numeral, MARKS[1 - index])),
  );
}

/**
 * Respells the numbers in the numeric columns. An ambiguous one, like 1,250, follows the table's
 * other numbers, or else the delimiter: semicolons go with decimal commas.
 */
function withPlainNumbers(rows: Row[], columns: Column[], delimiter: string): Row[] {
  // The comma of "[2,5]" parts the ends of a range.
  const isNumeric = (cell: string, column: number): boolean =>
    NUMERIC_KEYS.includes(columns[column]?.key ?? "") && !cell.startsWith("[");
  const numericCells = columns.map((_, at) =>
    rows.map(({ cells }) => cells[at] ?? "").filter((cell) => isNumeric(cell, at)),
  );
  const proven = provenMarks(numericCells.flat());
  const usual = delimiter === ";" ? "," : ".";
  // A column that is padded with zeros has no plain whole numbers: beside 500, 1.000 is suspect.
  const mayGroup = numericCells.map(
    (cells) => delimiter !== "," && cells.some((cell) => /^\d+$/.test(cell)),
  );
  const markOf = (numeral: string, column: number, place: Place): DecimalMark => {
    if (proven.length === 1) return proven[0];
    const isSuspect = proven.length > 1 || (mayGroup[column] && numeral.endsWith("0"));
    if (numeral.includes(usual) && !isSuspect) return usual;
    const decimal = numeral.endsWith("0") ? Number(numeral.replace(",", ".")) : `${numeral}0`;
    fail(
      place,
      `${numeral} is ambiguous, as its mark may part thousands or decimals; write ${numeral.replace(/\D/, "")} or ${decimal}`,
    );
  };
  const respell = (cell: string, column: number, place: Place): string =>
    cell.replace(NUMERAL, (numeral) => {
      const [byPoint, byComma] = MARKS.map((mark) => read(numeral, mark));
      if (!byPoint || !byComma || byPoint === byComma) return byPoint ?? byComma ?? numeral;
      return markOf(numeral, column, place) === "." ? byPoint : byComma;
    });
  return rows.map(({ cells, place }) => ({
    cells: cells.map((cell, at) => (isNumeric(cell, at) ? respell(cell, at, place) : cell)),
    place,
  }));
}
