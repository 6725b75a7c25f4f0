// Task sets in CSV and TSV, as people and spreadsheets save them.
import { type Draft, fail, MAX_KEYS, quote, type Section } from "../draft.ts";
import { adviseOnKey, DURATION_KEYS, isRemark, meaningOf, TASK_KEYS } from "../keys.ts";
import { isBlank } from "../values.ts";
import { numeralReader } from "./numerals.ts";
import { type Row, splitTable } from "./rows.ts";

const NUMERIC_KEYS = [...DURATION_KEYS, "priority", "nice"];
const REQUIRED_COLUMNS = { C: "execution time", T: "period" };
const ROW_NUMBERS = /^(id|task[ _]?id|no\.?|nr\.?|index|unnamed: 0)$/i;
const SKIPPED = "";

interface Column {
  readonly title: string;
  /** Undefined for a column without a title. */
  readonly key: string | undefined;
}

async function columnsOf({ cells: all, place }: Row): Promise<Column[]> {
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
      fail(place, `unknown column ${quote(title)}; ${await adviseOnKey(title, TASK_KEYS)}`);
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

function withPlainNumbers(
  rows: readonly Row[],
  columns: readonly Column[],
  delimiter: string,
): Row[] {
  // The comma of "[2,5]" parts the ends of a range.
  const isNumeric = (cell: string, column: number): boolean =>
    NUMERIC_KEYS.includes(columns[column]?.key ?? "") && !cell.startsWith("[");
  const respell = numeralReader(
    columns.map((_, at) =>
      rows.map(({ cells }) => cells[at] ?? "").filter((cell) => isNumeric(cell, at)),
    ),
    delimiter,
  );
  return rows.map(({ cells, place }) => ({
    cells: cells.map((cell, at) => (isNumeric(cell, at) ? respell(cell, at, place) : cell)),
    place,
  }));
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

export async function readTable(text: string, file: string): Promise<Draft> {
  const { delimiter, header, body } = splitTable(text, file);
  const columns = await columnsOf(header);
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
