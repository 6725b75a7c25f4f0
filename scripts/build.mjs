// Builds dist/. With --types, also the declarations.
import { execFileSync } from "node:child_process";
import { chmodSync, existsSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { build } from "rolldown";
import { root, workerBuild } from "./bundles.mjs";

const dist = join(root, "dist");
const viewerBuild = new URL("build-viewer.mjs", import.meta.url);

rmSync(join(dist, "chunks"), { recursive: true, force: true });
await Promise.all([
  build(workerBuild(join(dist, "worker.cjs"))),
  build({
    ...workerBuild(""),
    // The little that we use of zod loads in a fraction of the time that all of it takes.
    external: (id, importer) => !id.startsWith("zod") && workerBuild("").external(id, importer),
    input: { cli: "host/cli/main.ts", index: "host/index.ts", module: "kernel/modules/api.ts" },
    output: { dir: dist, chunkFileNames: "chunks/[name]-[hash].js" },
  }),
  existsSync(viewerBuild) && import(viewerBuild),
]);
chmodSync(join(dist, "cli.js"), 0o755);

if (process.argv.includes("--types")) {
  const tsc = fileURLToPath(new URL("../node_modules/typescript/bin/tsc", import.meta.url));
  rmSync(join(dist, "types"), { recursive: true, force: true });
  execFileSync(process.execPath, [tsc, "-p", "tsconfig.types.json"], {
    cwd: root,
    stdio: "inherit",
  });
}
writeFileSync(join(dist, ".built"), "");
