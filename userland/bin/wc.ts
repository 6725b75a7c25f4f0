import type { Operation } from "../call.ts";
import { printLines, readInputs } from "./files.ts";
import { defineCommand, getopt } from "./getopt.ts";

const COUNTERS = {
  lines: (text: string): number => text.split("\n").length - 1,
  words: (text: string): number => text.match(/\S+/g)?.length ?? 0,
  bytes: (text: string): number => new TextEncoder().encode(text).length,
};

export const wc = defineCommand({
  name: "wc",
  summary: "count lines, words and bytes",
  usage: "wc [-l] [-w] [-c] [FILE...]",
  *main(args: string[]): Operation<number> {
    const { options, given, operands } = getopt(args, { lines: "l", words: "w", bytes: "c" });
    const counters = Object.entries(COUNTERS).filter(([name]) => !given[0] || name in options);
    const width = counters.length === 1 ? 0 : 7;
    const { inputs, hasFailed } = yield* readInputs("wc", operands);
    yield* printLines(
      inputs.map(({ path, text }) => {
        const counts = counters.map(([, count]) => String(count(text)).padStart(width));
        return [...counts, ...(operands.length > 0 ? [path] : [])].join(" ");
      }),
    );
    return hasFailed ? 1 : 0;
  },
});
