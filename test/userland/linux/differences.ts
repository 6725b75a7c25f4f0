import { readFileSync } from "node:fs";
import { join } from "node:path";
import { root } from "../../support/cli.ts";

const page = readFileSync(join(root, "docs/differences.md"), "utf8");
const tableRows = page
  .slice(page.indexOf("## Recorded cases that do not carry over"))
  .split("\n")
  .map((line) => line.split(/ (?<!\\)\| /).map((cell) => cell.replaceAll("\\|", "|")));

/** Whether a row of the page's last tables quotes all of these, and ends in a reason. */
export function isListed(...quotes: string[]) {
  return tableRows.some(
    (cells) =>
      quotes.every((quote) => cells.slice(0, -1).join().includes(`\`${quote}\``)) &&
      /\w+ \w+/.test(cells[cells.length - 1]),
  );
}
