// Numbers as spreadsheets save them: 1234.5, 1234,5, "1,234.5", 1.234,5 or 1 234,5.

export type DecimalMark = "." | ",";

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

/** The marks that some number of these cells shows beyond doubt, as 2,5 and 0.125 do. */
export function provenMarks(cells: readonly string[]): DecimalMark[] {
  const numerals = cells.flatMap((cell) => cell.match(NUMERAL) ?? []);
  return MARKS.filter((mark, index) =>
    numerals.some((numeral) => read(numeral, mark) && !read(numeral, MARKS[1 - index])),
  );
}

/**
 * Respells the cell's numbers. One such as 1,250 is read with the mark that `markFor` gives for it;
 * that may throw.
 */
export function withPlainNumbers(cell: string, markFor: (numeral: string) => DecimalMark): string {
  return cell.replace(NUMERAL, (numeral) => {
    const [byPoint, byComma] = MARKS.map((mark) => read(numeral, mark));
    if (!byPoint || !byComma || byPoint === byComma) return byPoint ?? byComma ?? numeral;
    return markFor(numeral) === "." ? byPoint : byComma;
  });
}
