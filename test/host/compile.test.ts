import fc from "fast-check";
import { expect, test } from "vitest";
import { compile } from "../../host/load/program/compile.ts";
import { guards } from "../../userland/guards.ts";

/** Statements that put the compiler's insertions side by side, and inside each other. */
const { statement } = fc.letrec<{ statement: string; value: string }>((tie) => ({
  value: fc.oneof(
    fc.constantFrom("1", "n", "new Mutex(n).value", "(new Shared).value"),
    tie("value").map((value) => `(yield ${value})`),
    tie("value").map((value) => `(yield*[${value}])`),
    tie("value").map((value) => `new Mutex(${value}).value`),
  ),
  statement: fc.oneof(
    tie("value").map((value) => `n += ${value} ?? 1;`),
    fc.constantFrom(
      ";",
      "Number(n++);",
      "yield new Mutex(2)\n",
      "{ const m = new Mutex(3); n += m.value }",
    ),
    tie("statement").map((body) => `for (let i = 0; i < 2; i++)${body}`),
    tie("statement").map((body) => `for (const x of [1, 2]) if (x > 1) ${body} else n++;`),
    tie("statement").map((body) => `do ${body} while (false);`),
    fc.tuple(tie("statement"), tie("statement")).map(([one, other]) => `{${one}${other}}`),
  ),
}));

function outcome(code: string) {
  class Mutex {
    value;
    constructor(value = 7) {
      this.value = value;
    }
  }
  return [
    ...new Function("Mutex", "Shared", "__rtemu", `${code}\nreturn main();`)(Mutex, Mutex, guards),
  ];
}

test("guards and source sites change neither what code does, nor its lines", () => {
  const property = fc.property(statement, (body) => {
    const source = `function* main() { let n = 0;\n${body}\nyield n; }`;
    const compiled = compile(source, "main.js", 1);
    expect(outcome(compiled)).toEqual(outcome(source));
    expect(compiled.split("\n")).toHaveLength(source.split("\n").length);
  });
  fc.assert(property, { numRuns: 300, seed: 1 });
});
