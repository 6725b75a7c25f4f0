// Installs the dependencies and builds dist/, each only if it is out of date.
import { execSync } from "node:child_process";
import { readdirSync, statSync } from "node:fs";
import { join } from "node:path";
import { root } from "./bundles.mjs";

const modifiedMs = (path) => statSync(join(root, path), { throwIfNoEntry: false })?.mtimeMs ?? 0;

// npm's own messages go to standard error, to keep standard output for the command that follows.
if (modifiedMs("node_modules/.package-lock.json") === 0) {
  execSync("npm ci --include=dev --no-audit --no-fund", { cwd: root, stdio: ["ignore", 2, 2] });
}

const builtMs = modifiedMs("dist/.built");
const isStale = ["machine", "kernel", "userland", "host", "scripts"].some((folder) =>
  readdirSync(join(root, folder), { recursive: true }).some(
    (file) => modifiedMs(join(folder, file)) > builtMs,
  ),
);
if (isStale) await import("./build.mjs");
