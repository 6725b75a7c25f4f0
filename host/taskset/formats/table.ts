// Task sets in CSV and TSV, as people and spreadsheets save them.
import { CsvError, parse } from "csv-parse/sync";
import { type Draft, fail, type Place, quote, type Section } from "../draft.ts";
import { adviseOnKey, DURATION_KEYS, isRemark, meaningOf, TASK_KEYS } from "../keys.ts";
import { isBlank } from "../values.ts";
import { type DecimalMark, provenMarks, withPlainNumbers } from "./numerals.ts";

const DELIMITERS = [",", ";", "\t", "|"];
const MAX_LINES_ABOVE_HEADER = 100;
const NUMERIC_KEYS = [...DURATION_KEYS, "priority", "nice"];
const ROW_NUMBERS = /^(id|task ?id|no\.?|nr\.?|index|unnamed: 0)$/i;

interface Row {
  readonly cells: readonly string[];
  readonly place: Place;
}

interface Column {
  readonly title: string;
  /** Undefined for a column without a title. "" for one that is skipped. */
  readonly key: string | undefined;
}

function split(
  text: string,
  delimiter: string,
  onRow: (cells: string[], lastLine: number) => void,
): void {
  parse(text, {
    delimiter,
    record_delimiter: "\n",
    relax_column_count: true,
    relax_quotes: true,
    skip_empty_lines: true,
    trim: true,
    on_record(cells: string[], { lines }) {
      // Excel writes ="007" to keep a cell as text.
      onRow(
        cells.map((cell) => cell.replace(/^="(.*)"$/s, "$1").trim()),
        lines,
      );
      return null;
    },
  });
}

/** How much a row looks like the header. C and T weigh most. */
function headerScore(cells: readonly string[]): number {
  const keys = new Set(cells.flatMap((cell) => meaningOf(cell, TASK_KEYS)?.key ?? []));
  return keys.size + (keys.has("C") && keys.has("T") ? 100 : 0);
}

/** The first line that names C and T, or else the nearest thing; titles above it may be anything. */
function findHeader(lines: readonly string[], file: string): { index: number; delimiter: string } {
  let best = { index: 0, delimiter: "", score: 0 };
  for (const [index, line] of lines.slice(0, MAX_LINES_ABOVE_HEADER).entries()) {
    // A title may run on for a line, inside quotes, as "Period\n(ms)" does.
    const isOpen = line.split('"').length % 2 === 0;
    const start = (isOpen ? lines.slice(index, index + 20).join("\n") : line).slice(0, 2000);
    for (const delimiter of /^\s*#\s+\w/.test(line) ? [] : DELIMITERS) {
      const cells = start
        .replace(/"[^"]*"/g, (quoted) => quoted.replaceAll("\n", " "))
        .split("\n")[0]
        .split(delimiter);
      const score = headerScore(cells);
      if (score > best.score) best = { index, delimiter, score };
    }
    if (best.score > 100) break;
  }
  if (best.score > 0) return best;
  fail(
    `${file}:1`,
    "there is no header; start with a row that names the columns, like name,C,T, with commas, semicolons or tabs between them",
  );
}

function readRows(lines: readonly string[], first: number, delimiter: string, file: string): Row[] {
  const rows: Row[] = [];
  let lastLine = first;
  try {
    split(lines.slice(first).join("\n"), delimiter, (cells, line) => {
      lastLine = first + line;
      rows.push({ cells, place: `${file}:${lastLine - cells.join("").split("\n").length + 1}` });
    });
  } catch (error) {
    if (!(error instanceof CsvError)) throw error;
    fail(
      `${file}:${lastLine + 1}`,
      'a quoted cell is not closed where it ends; add the ", and write "" for one inside it',
    );
  }
  return rows;
}

async function columnsOf({ cells, place }: Row): Promise<Column[]> {
  const keys = cells.map((title) => (isRemark(title) ? "" : meaningOf(title, TASK_KEYS)?.key));
  const columns: Column[] = [];
  for (const [index, title] of cells.entries()) {
    const key = keys[index];
    if (key && keys.indexOf(key) < index) {
      fail(
        place,
        `the columns ${quote(cells[keys.indexOf(key)])} and ${quote(title)} both give ${key}; remove one`,
      );
    }
    if (ROW_NUMBERS.test(title)) {
      const isName = !keys.includes("name") && /id$/i.test(title);
      columns.push({ title: "name", key: isName ? "name" : "" });
    } else if (key === undefined && title !== "") {
      fail(place, `unknown column ${quote(title)}; ${await adviseOnKey(title, TASK_KEYS)}`);
    } else columns.push({ title, key: title === "" && index === 0 ? "" : key });
  }
  for (const [key, meaning] of [
    ["C", "execution time"],
    ["T", "period"],
  ]) {
    if (!keys.includes(key))
      fail(place, `there is no column for the ${meaning}; add one named ${key}`);
  }
  return columns;
}

/** An empty row, a comment, or a row of totals under the table. */
function isFiller({ cells }: Row, columns: readonly Column[]): boolean {
  const first = cells.find((cell) => cell !== "") ?? "";
  const lacks = (key: string): boolean =>
    isBlank(cells[columns.findIndex((column) => column.key === key)]);
  const isEmpty = cells.every((cell, index) => cell === "" || columns[index]?.key === "");
  const isComment = /^#(?!\d)/.test(cells[0]);
  return isEmpty || isComment || (/^(total|sum)s?:?$/i.test(first) && (lacks("C") || lacks("T")));
}

function isNumeric({ key }: Column, cell: string): boolean {
  // The comma of "[2,5]" parts the ends of a range.
  return NUMERIC_KEYS.includes(key ?? "") && !cell.startsWith("[");
}

/** For a number such as 1,250, which the rest of the table has to explain. */
function markChooser(
  rows: readonly Row[],
  columns: readonly Column[],
  delimiter: string,
): (numeral: string, place: Place) => DecimalMark {
  const marks = provenMarks(
    rows.flatMap(({ cells }) =>
      columns.flatMap((column, at) => (cells[at] && isNumeric(column, cells[at]) ? cells[at] : [])),
    ),
  );
  return (numeral, place) => {
    if (marks.length === 1) return marks[0];
    if (marks.length === 0 && delimiter !== ";" && numeral.includes(".")) return ".";
    const [whole, rest] = numeral.split(/[.,]/);
    fail(
      place,
      `${numeral} is ambiguous, as its mark may part decimals or thousands; write ${whole}${rest} or ${whole}.${rest}0`,
    );
  };
}

export async function readTable(text: string, file: string): Promise<Draft> {
  // Old DOS programs end a file with Ctrl-Z.
  const lines = text.replace(/\p{Cc}$/u, "").split("\n");
  const { index, delimiter } = findHeader(lines, file);
  const [header, ...body] = readRows(lines, index, delimiter, file);
  const columns = await columnsOf(header);
  const rows = body.filter(
    (row) => !isFiller(row, columns) && row.cells.join() !== header.cells.join(),
  );
  const chooseMark = markChooser(rows, columns, delimiter);
  const tasks = rows.map(({ cells, place }): Section => {
    const stray = cells.find((cell, at) => cell !== "" && columns[at]?.key === undefined);
    if (stray) {
      fail(
        place,
        `the cell ${quote(stray)} has no title above it; add one, or put a value that holds ${quote(delimiter)} in double quotes`,
      );
    }
    const fields = columns.flatMap((column, at) => {
      const cell = cells[at] ?? "";
      const value = isNumeric(column, cell)
        ? withPlainNumbers(cell, (numeral) => chooseMark(numeral, place))
        : cell;
      return column.key ? [{ key: column.title, value, place }] : [];
    });
    return { fields, place };
  });
  return { settings: { fields: [], place: header.place }, tasks };
}
