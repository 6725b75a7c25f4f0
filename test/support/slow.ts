// `npm run test:slow` runs the *.slow.test.ts files, and every test file that imports this one.
import { test } from "vitest";

export const isSlowRun = process.env.MODE === "slow";

/** A test that only `npm run test:slow` has. */
export const slowTest = (isSlowRun ? test : () => {}) as typeof test;

/** How much of a long check to do: a sample in `npm test`, and all in `npm run test:slow`. */
export function depth<Size>(sample: Size, all: Size) {
  return isSlowRun ? all : sample;
}
