import { Stream } from "../../kernel/abi/syscalls.ts";
import type { Operation } from "../call.ts";
import type { BuiltIn } from "../programs.ts";
import { write } from "../runtime.ts";
import { expandEscapes } from "./escapes.ts";

export const echo: BuiltIn = {
  summary: "print the arguments; -n without a newline, -e with escapes",
  *main(args: string[]): Operation {
    let first = 0;
    while (/^-[neE]+$/.test(args[first] ?? "")) first++;
    const flags = args.slice(0, first).join("");
    const text = args.slice(first).join(" ");
    const ending = flags.includes("n") ? "" : "\n";
    yield* write(Stream.Stdout, (/e[^E]*$/.test(flags) ? expandEscapes(text) : text) + ending);
  },
};
