// Parsing shell scripts.
import { parse } from "unbash";
import type { Parsed } from "../../../userland/shell/syntax.ts";
import { printable } from "../../base/text.ts";
import { CommandConverter } from "./commands.ts";
import { Refusal } from "./refusal.ts";

const BAD_SYNTAX = 2;

/** Returns a function from an offset in the text to its line. */
function lineFinder(text: string): (offset: number) => number {
  const ends = [...text.matchAll(/\n/g)].map(({ index }) => index);
  return (offset) => {
    let [low, high] = [0, ends.length];
    while (low < high) {
      const middle = (low + high) >> 1;
      if (ends[middle] < offset) low = middle + 1;
      else high = middle;
    }
    return low + 1;
  };
}

/** `file` names the text in an error. A line that was typed has none. */
export function parseScript(text: string, file?: string): Parsed {
  const lineAt = lineFinder(text.trimEnd());
  try {
    if (text.includes("\0")) throw new Refusal({ pos: text.indexOf("\0") }, "this is not text");
    return { command: new CommandConverter(text, lineAt).script(parse(text)) };
  } catch (error) {
    if (!(error instanceof Refusal || error instanceof RangeError)) throw error;
    const { offset, message } =
      error instanceof Refusal ? error : { offset: 0, message: "the script is nested too deeply" };
    const place = file === undefined ? "" : `${file}:${lineAt(offset)}: `;
    return { error: printable(place + message), status: BAD_SYNTAX };
  }
}

/** Whether further lines could complete the text: an open quote, an `if` with no `fi`, and so on. */
export function isUnfinished(text: string): boolean {
  const { errors = [] } = parse(text);
  if (errors.length === 0) return /(?<!\\)(\\\\)*\\$/.test(text);
  const isOpen = ({ message, pos }: (typeof errors)[number]): boolean =>
    message.startsWith("unterminated") ||
    (text.slice(pos).trim() === "" && !message.includes("redirect"));
  return errors.every(isOpen);
}
