// What a campaign sends to remote workers, and what a worker makes of it.
import { readdirSync, readFileSync, rmSync, symlinkSync } from "node:fs";
import { join, relative } from "node:path";
import { expect, test } from "vitest";
import { InputError } from "../../host/base/errors.ts";
import { packBundle, unpackBundle } from "../../host/campaign/queue/bundle.ts";
import { loadSource } from "../../host/load/workload.ts";
import { scratch } from "../support/cli.ts";
import { slowTest } from "../support/slow.ts";

async function bundleOf(cwd: string, file: string, include: string[] = []) {
  const { sources } = (await loadSource(file, { cwd })).context;
  const [warnings, lacks]: string[][] = [[], []];
  const text = await packBundle(sources, include, (message) => warnings.push(message));
  const entries: [string, { text?: string }][] = JSON.parse(text).entries;
  const sent = entries.filter(([, entry]) => "text" in entry).map(([path]) => relative(cwd, path));
  const remote = unpackBundle(text, ({ message }) => lacks.push(message));
  return { sent: sent.sort(), remote, warnings, lacks };
}

test("a bundle has the workload, the programs that it names, their imports, and no more", async () => {
  const far = join(scratch({ "far.ts": "" }), "far.ts");
  const cwd = scratch({
    "w.sh": "./p; insmod m.ts; sh inner.sh; cat notes.txt",
    "inner.sh": "./broken.ts",
    "broken.ts": "(",
    "p.ts": `import "./a.js"; import ${JSON.stringify(far)}; () => [require("./none"), require("./late")];`,
    "a.ts": 'export * from "./p.ts";',
    "late/index.js": 'module.exports = require("../n.json").n;',
    "n.json": "{}",
    "m.ts": "",
    "notes.txt": "",
    "other.ts": "",
  });
  const { sent, warnings } = await bundleOf(cwd, "w.sh");
  const near = ["a.ts", "broken.ts", "inner.sh", "late/index.js", "m.ts", "n.json", "p.ts", "w.sh"];
  expect([sent, warnings]).toEqual([[relative(cwd, far), ...near], []]);
});

test("an included folder leaves out hidden files, packages and links, unless they are named", async () => {
  const names = ["p.ts", "private.txt", "d/a.txt", "d/e/b.txt", "d/.env", "d/node_modules/x.js"];
  const cwd = scratch(Object.fromEntries(names.map((name) => [name, "1"])));
  symlinkSync("../private.txt", join(cwd, "d/link.txt"));
  symlinkSync(".", join(cwd, "d/loop"));
  expect((await bundleOf(cwd, "p.ts", ["d"])).sent).toEqual(["d/a.txt", "d/e/b.txt", "p.ts"]);
  const { sent } = await bundleOf(cwd, "p.ts", ["d/.env", "d/link.txt"]);
  expect(sent).toEqual(["d/.env", "d/link.txt", "p.ts"]);
  await expect(bundleOf(cwd, "p.ts", ["f"])).rejects.toThrow("--include f: no such file or folder");
});

test("a worker answers from the bundle alone, and does not take what it lacks for absent", async () => {
  const cwd = scratch({ "w.sh": "test -f absent", "d/a.txt": "a", "d/.env": "", "b.txt": "" });
  const { remote, lacks } = await bundleOf(cwd, "w.sh", ["d"]);
  rmSync(join(cwd, "d"), { recursive: true });
  expect([remote.readText("d/a.txt"), remote.listFolder("d")]).toEqual(["a", [".env", "a.txt"]]);
  for (const path of ["absent", "d/z", "d/z/y", "d/a.txt/x"])
    expect(remote.kindOf(path)).toBe("none");
  expect(() => remote.readText("d/z")).toThrow("no such file");
  expect(lacks).toEqual([]);
  expect(() => remote.readText("b.txt")).toThrow(`--include ${join(cwd, "b.txt")},`);
  expect(() => remote.readText("d/.env")).toThrow("--include");
  expect(() => remote.kindOf("unknown")).toThrow("--include");
  expect(() => remote.listFolder(".")).toThrow(`--include ${cwd},`);
  expect(lacks).toHaveLength(4);
});

test("what a bundle cannot carry is said: node:fs, and a package that the worker lacks", async () => {
  const cwd = scratch({
    "p.ts": 'import "node:fs"; import "rtemu"; import "pkg"; () => require("optional");',
    "node_modules/pkg/package.json": "{}",
    "node_modules/pkg/index.js": "",
  });
  const { remote, warnings } = await bundleOf(cwd, "p.ts");
  expect(warnings).toEqual([expect.stringContaining("p.ts imports node:fs")]);
  expect(remote.readText("p.ts")).toContain("pkg");
  const importer = join(scratch(), "p.ts");
  const entries = [[importer, { kind: "file", text: "" }]];
  const text = JSON.stringify({ cwd, entries, packages: [{ importer, specifier: "pkg" }] });
  expect(() => unpackBundle(text, () => {}).readText(importer)).toThrow("lacks the package pkg");
});

test("no name in a bundle makes a worker write a file, and a damaged bundle is refused", async () => {
  const cwd = scratch({ "own.ts": "mine" });
  const unpack = (name: unknown, entry: unknown = { kind: "file", text: "sent" }) =>
    unpackBundle(JSON.stringify({ cwd, entries: [[name, entry]], packages: [] }), () => {});
  for (const path of [join(cwd, "own.ts"), join(cwd, "new/new.ts")]) {
    expect((await unpack(path).compile(path)).code).toContain("sent");
  }
  for (const name of ["../up.ts", `${cwd}/../up.ts`, "", 7]) {
    expect(() => unpack(name)).toThrow(InputError);
  }
  for (const entry of [null, { kind: "link" }, { kind: "file", text: 1 }]) {
    expect(() => unpack(join(cwd, "x"), entry)).toThrow(InputError);
  }
  expect(() => unpackBundle("{", () => {})).toThrow("damaged");
  expect(readdirSync(cwd)).toEqual(["own.ts"]);
  expect(readFileSync(join(cwd, "own.ts"), "utf8")).toBe("mine");
});

slowTest.for([
  [5, 14 * 2 ** 20],
  [10_001, 0],
])("%d files of %d bytes are too much for a bundle", async ([count, bytes]) => {
  const files = Array.from({ length: count }, (_, index) => [`d/${index}`, "x".repeat(bytes)]);
  const cwd = scratch({ "p.ts": "", ...Object.fromEntries(files) });
  await expect(bundleOf(cwd, "p.ts", ["d"])).rejects.toThrow(
    /--include d .*10,000 files and 64 MiB/,
  );
});
