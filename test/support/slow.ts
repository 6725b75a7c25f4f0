// `npm run test:slow` runs the *.slow.test.ts files, and every test file that imports this one.
import { test } from "vitest";

const isSlowRun = process.env.MODE === "slow";
const leaveOut = () => {};

/** A test that only `npm run test:slow` has. */
export const slowTest: typeof test = isSlowRun
  ? test
  : Object.assign(leaveOut, { each: () => leaveOut, for: () => leaveOut });

/** How much of a long check to do: a sample in `npm test`, and all in `npm run test:slow`. */
export function depth<Size>(sample: Size, all: Size) {
  return isSlowRun ? all : sample;
}
