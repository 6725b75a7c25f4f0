import { expect } from "vitest";
import { type RunOptions, run } from "../../host/index.ts";
import * as library from "../../userland/index.ts";

/** The text of a program with this body, and with the whole library imported. */
export function programOf(body: string) {
  return `import { ${Object.keys(library).join(", ")} } from "rtemu"; export default function* (args) { ${body}\n}`;
}

/** Runs a program's body on `inline`, with the invariants checked. Its first line is line 1. */
export function runBody(body: string, options: RunOptions = {}) {
  return run({ program: programOf(body) }, { engine: "inline", check: true, ...options });
}

/** The lines that a body prints. Its run must have no failure. */
export async function outputOf(body: string, options: RunOptions = {}) {
  const { console, failures } = await runBody(body, options);
  expect(failures).toEqual([]);
  return console;
}
