// Brace expansion: {1..5}, {0..20..5} and {a,b}.
import { type Place, Refusal, unsupported } from "./refusal.ts";

const MAX_WORDS = 100_000;

export function checkWordCount(place: Place, count: number): void {
  if (count > MAX_WORDS) throw new Refusal(place, `braces may give ${MAX_WORDS} words at most`);
}

function sequence(place: Place, first: number, last: number, stride = "1"): number[] {
  const step = Math.max(Math.abs(Number(stride)), 1);
  const length = Math.floor(Math.abs(last - first) / step) + 1;
  checkWordCount(place, length);
  return Array.from({ length }, (_, index) => first + Math.sign(last - first) * step * index);
}

/** `text` includes the braces. */
export function expandBraces(place: Place, text: string): string[] {
  const inner = text.slice(1, -1);
  if (/[$`]/.test(inner)) {
    unsupported(place, `an expansion inside braces (${text})`, "write $(seq 1 $n)");
  }
  if (/[{}'"\\*?]/.test(inner)) unsupported(place, `nesting or quoting inside braces (${text})`);
  if (inner.includes(",")) return inner.split(",");
  const numbers = /^(-?\d{1,15})\.\.(-?\d{1,15})(?:\.\.(-?\d{1,15}))?$/.exec(inner);
  if (numbers) {
    const [, first, last, stride] = numbers;
    const isPadded = /^0\d/.test(first) || /^0\d/.test(last);
    const width = isPadded ? Math.max(first.length, last.length) : 0;
    return sequence(place, Number(first), Number(last), stride).map((value) =>
      String(value).padStart(width, "0"),
    );
  }
  const letters = /^([a-z])\.\.([a-z])$/i.exec(inner);
  if (!letters) return [text];
  return sequence(place, letters[1].charCodeAt(0), letters[2].charCodeAt(0)).map((code) =>
    String.fromCharCode(code),
  );
}
