// "Did you mean". It loads a library, so import it only once a name has turned out to be wrong.
import { distance } from "fastest-levenshtein";
import { wordsOf } from "./text.ts";

const MAX_COMPARED_UNITS = 100;

/** A short name is near to everything, so it is allowed fewer. */
function editsForLength(length: number): number {
  return Math.min(Math.floor(length / 2), 2);
}

/** The one of `names` that the user may have meant. Case and punctuation make no difference. */
export function nearestName(
  name: string,
  names: readonly string[],
  editsAllowed = editsForLength,
): string | undefined {
  const words = wordsOf(name.slice(0, MAX_COMPARED_UNITS));
  const spellings = [words.join(""), words[0] ?? ""];
  const candidates = names.flatMap((known) => {
    const plain = wordsOf(known.slice(0, MAX_COMPARED_UNITS)).join("");
    const edits = Math.min(...spellings.map((text) => distance(text, plain)));
    return edits <= editsAllowed(plain.length) ? { known, edits } : [];
  });
  return candidates.sort((one, other) => one.edits - other.edits)[0]?.known;
}
