// Builds the three parts of the viewer's page that host/viewer/html.ts puts together.
import { copyFileSync } from "node:fs";
import { join } from "node:path";
import { build } from "rolldown";
import { root } from "./bundles.mjs";

const page = join(root, "host/viewer/page");

await build({
  cwd: root,
  input: join(page, "main.ts"),
  platform: "browser",
  transform: { target: "es2022" },
  output: { file: join(root, "dist/viewer.js"), format: "iife", minify: true },
});
copyFileSync(join(page, "style.css"), join(root, "dist/viewer.css"));
copyFileSync(join(page, "body.html"), join(root, "dist/viewer-body.html"));
