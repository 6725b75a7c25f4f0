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

function sourcesIn(folder: string) {
  const names = readdirSync(join(root, folder), { recursive: true, encoding: "utf8" });
  return names.filter((name) => name.endsWith(".ts")).map((name) => join(folder, name));
}

test.each(Object.entries(ALLOWED))(
  "%s imports only from below, and no library",
  (folder, allowed) => {
    const imports = sourcesIn(folder).flatMap((file) =>
      importsOf(file).map((target) => [file, target]),
    );
    expect(imports.length).toBeGreaterThan(20);
    expect(imports.filter(([, target]) => !allowed.test(target))).toEqual([]);
  },
);

/** Each may import only itself and those before it. */
const HOST_FOLDERS = [
  "base",
  "run",
  "load",
  "check",
  "trace",
  "analysis",
  "viewer",
  "campaign",
  "api",
  "worker",
  "cli",
];

const hostFiles = sourcesIn("host");
const hostImports = hostFiles.flatMap((file) => importsOf(file).map((target) => [file, target]));

/** index.ts is the package's entry point, and stands where the API does. */
function layerOf(file: string) {
  return HOST_FOLDERS.indexOf(file === "host/index.ts" ? "api" : file.split("/")[1]);
}

test("the folders of host import one way, and index.ts is the only loose file", () => {
  expect(hostFiles.filter((file) => layerOf(file) < 0)).toEqual([]);
  const inner = hostImports.filter(([, target]) => target.startsWith("host/"));
  expect(inner.length).toBeGreaterThan(200);
  const isWrong = ([file, target]: string[]) =>
    target === "host/index.ts" || layerOf(target) > layerOf(file);
  expect(inner.filter(isWrong)).toEqual([]);
});

test("outside its workers, host reaches nothing that touches RAM", () => {
  const allowed = /^kernel\/(abi\/|interface\/|modules\/api\.ts$)/;
  const outer = hostImports.filter(([file]) => !file.startsWith("host/worker/"));
  const from = (folder: string) => outer.filter(([, target]) => target.startsWith(folder));
  expect(from("host/worker/")).toEqual([]);
  expect(from("kernel/").filter(([, target]) => !allowed.test(target))).toEqual([]);
  const reached = new Set(
    [...from("machine/"), ...from("kernel/interface/")].map(([, target]) => target),
  );
  for (const file of reached) {
    for (const target of importsOf(file)) if (target.endsWith(".ts")) reached.add(target);
  }
  expect(reached).toContain("machine/log-reader.ts");
  expect(sourcesIn("machine")).toContain("machine/ram.ts");
  expect(reached).not.toContain("machine/ram.ts");
});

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
