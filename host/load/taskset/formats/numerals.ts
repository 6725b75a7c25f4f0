// Numbers as spreadsheets save them: 1234.5, 1234,5, "1,234.5", 1.234,5 or 1 234,5.
import { fail, type Place } from "../draft.ts";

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
 * Gives a function that respells the numbers in a cell of these columns. One such as 1,250 follows
 * the table's other numbers, or else the delimiter: semicolons go with decimal commas.
 */
export function numeralReader(
  columns: readonly (readonly string[])[],
  delimiter: string,
): (cell: string, column: number, place: Place) => string {
  const proven = provenMarks(columns.flat());
  const usual = delimiter === ";" ? "," : ".";
  // A column that is padded with zeros has no plain whole numbers: beside 500, 1.000 is suspect.
  const mayGroup = columns.map(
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
  return (cell, column, place) =>
    cell.replace(NUMERAL, (numeral) => {
      const [byPoint, byComma] = MARKS.map((mark) => read(numeral, mark));
      if (!byPoint || !byComma || byPoint === byComma) return byPoint ?? byComma ?? numeral;
      return markOf(numeral, column, place) === "." ? byPoint : byComma;
    });
}
