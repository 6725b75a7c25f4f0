import { expect, test } from "vitest";
import { run } from "../../host/index.ts";
import { scratch } from "../support/cli.ts";
import { programOf } from "../support/guest.ts";

const SET_UP = `
  function* job() { yield* compute(ms(1)); }
  const makeJob = () => job();
  const list = [], m = new Mutex(), flag = new Atomic(false);`.replaceAll("\n", "");

/** Runs each body as a process of one script, and gives what they print and how they fail. */
async function runAll(bodies: readonly string[]) {
  const programs = bodies.map((body, index) => [
    `${index}.ts`,
    `import * as lib from "./lib.ts"; import { imported } from "./lib.ts"; ${programOf(`${SET_UP}\ntry { ${body}\n yield* print("done"); } catch (error) { yield* print(error.message); }`)}`,
  ]);
  const cwd = scratch({
    ...Object.fromEntries(programs),
    "lib.ts": 'export function* imported() {} export { pause } from "rtemu";',
  });
  const script = programs.map(([name]) => `./${name}`).join("\n");
  const { console, failures } = await run({ script }, { cwd, engine: "inline" });
  expect(failures).toEqual([]);
  return bodies.map((body, index) => [body, console[index]]);
}

test("an operation that is kept, passed on or started later is no missing yield*", async () => {
  const bodies = [
    'const pending = new Map([["a", job()]]); if (pending.get("a") !== undefined) yield* pending.get("a")!;',
    'const pending = new Map([["a", compute(5)]]); while (pending.get("a")) pending.delete("a");',
    "list.push(job(), sleep(5)); while (list.at(0)) { yield* list[0]; list.shift(); }",
    "list.push(makeJob()); list.pop();",
    "const own = { get m() { list.push(1); return Object(m); } }; yield* (() => own.m.lock())(); assert(list.length === 1);",
    "list.push(...[1, 2].map(job)); if (!list.find(Boolean)) throw 1; void list.pop();",
    "function start() { const one = makeJob(); list.push(one); return one; } start(); yield* list[0];",
    "function start() { const make = () => job(); const one = make(); list.push(one); return one; } start();",
    "const keep = (one) => (list.push(one), one); keep(makeJob()); keep(compute(5));",
    "const next = () => list.pop(); list.push(makeJob()); next();",
    "let kept; function once() { if (kept) return kept; return job(); } kept = once(); once();",
    "const maybe = (n) => (n ? job() : undefined); if (maybe(1)) yield* maybe(1);",
    "function maybe(n) { if (n) return job(); } if (maybe(1) !== undefined) yield* maybe(1);",
    "const table = { a: job }; const maybe = (key) => table[key]?.(); maybe('a') && (yield* maybe('a'));",
    "const one = makeJob(); Object.assign(one, { name: 'a' }); yield* one;",
    "class Queue { #all = [job()]; load() { return this.#all[0]; } } if (new Queue().load()) ;",
    "list.push(job()); assert(list.at(0) === list.at(-1), 'it is ' + list.at(0));",
    "function* numbers() { yield 1; } for (const n of numbers()) list.push(n); numbers().next();",
    "yield* (list.length ? job() : makeJob()); yield* list.pop() ?? job();",
  ];
  expect(await runAll(bodies)).toEqual(bodies.map((body) => [body, "done"]));
});

test("an operation that nothing can start any more is one", async () => {
  const bodies = [
    "job();",
    "makeJob();",
    "imported();",
    "lib.imported();",
    "lib.pause();",
    "job.call(null);",
    "job.bind(null)();",
    "(function* () {})();",
    "print('lost');",
    "function twice() { return makeJob(); } twice();",
    "function either(n) { if (n) return m.lock(); return m.unlock(); } either(1);",
    "const isSet = () => flag.load(); while (!isSet());",
    "if (flag.load() === true);",
    "if (flag.load() || list.length);",
    "[m][list.length % 2].lock();",
    "new Map([[1, m]]).get(1).lock();",
    "({ a: job })['a']();",
    "m?.lock();",
    "list && m.lock();",
    "list ? job() : sleep(1);",
    "(yield* startThread(job)).join();",
    "class Own extends Mutex { *#go() {} *go() { this.#go(); } } yield* new Own().go();",
    "class Own extends Mutex { *lock() { super.lock(); } } yield* new Own().lock();",
    "const time = now(); list.push(time); list.pop() + 1;",
    "'at ' + now();",
  ];
  const message = "the call on line 2 does nothing without yield* before it";
  expect(await runAll(bodies)).toEqual(bodies.map((body) => [body, message]));
});
