// Where each key and item of a document starts in its text.
import type { Path } from "../draft.ts";

export type Outline = Map<string | number, { readonly offset: number; readonly members: Outline }>;

/** Follows the path as far as it goes: what a YAML alias brings in has the place of the alias. */
export function offsetIn(outline: Outline, [step, ...rest]: Path, otherwise = 0): number {
  const entry = outline.get(step);
  return entry ? offsetIn(entry.members, rest, entry.offset) : otherwise;
}
