import { readdirSync, readFileSync } from "node:fs";
import { dirname, join, normalize } from "node:path";
import { expect, test } from "vitest";
import { root } from "./support/cli.ts";

const ALLOWED = {
  machine: /^(machine\/|node:(worker_threads|module)$)/,
  kernel: /^(kernel\/|machine\/|node:util$)/,
  userland: /^(userland\/|kernel\/abi\/|node:(util|path)$)/,
};

/** Relative imports are given from the root. */
function importsOf(file: string, pattern = /(?:from|import)\s*\(?\s*"([^"]+)"/g) {
  const source = readFileSync(join(root, file), "utf8").replace(/^\s*(\/\/|\/?\*).*$/gm, "");
  return [...source.matchAll(pattern)].map(([, name]) =>
    name.startsWith(".") ? normalize(join(dirname(file), name)) : name,
  );
}

test.each(Object.entries(ALLOWED))(
  "%s imports only from below, and no library",
  (folder, allowed) => {
    const files = readdirSync(join(root, folder), { recursive: true, encoding: "utf8" }).filter(
      (name) => name.endsWith(".ts"),
    );
    const imports = files.flatMap((name) =>
      importsOf(join(folder, name)).map((target) => [name, target]),
    );
    expect(imports.length).toBeGreaterThan(20);
    expect(imports.filter(([, target]) => !allowed.test(target))).toEqual([]);
  },
);

test("the workers load no library", () => {
  const required = importsOf("dist/worker.cjs", /\brequire\("([^"]+)"\)/g);
  expect(required).toContain("node:worker_threads");
  expect(required.filter((name) => !name.startsWith("node:"))).toEqual([]);
});

test("the main thread has no RAM of its own", () => {
  const chunks = readdirSync(join(root, "dist/chunks")).map((name) => `chunks/${name}`);
  const hasRam = (file: string) =>
    readFileSync(join(root, "dist", file), "utf8").includes("function defineTable");
  expect(hasRam("worker.cjs")).toBe(true);
  expect(["cli.cjs", "index.js", "module.js", ...chunks].filter(hasRam)).toEqual([]);
});
