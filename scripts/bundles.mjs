import { isAbsolute } from "node:path";
import { fileURLToPath } from "node:url";

export const root = fileURLToPath(new URL("..", import.meta.url));

/**
 * The worker is one file. It then starts fast, and the kernel's tables are constants of one
 * scope, which V8 compiles far better than imports. It is CommonJS because Node 20 can crash if
 * a worker is ended while it loads an ES module.
 */
export function workerBuild(file, plugins = []) {
  return {
    cwd: root,
    input: "host/worker/main.ts",
    platform: "node",
    external: (id, importer) => Boolean(importer) && !id.startsWith(".") && !isAbsolute(id),
    transform: { target: "node20" },
    plugins,
    output: { file, format: "cjs", strict: true, exports: "default", codeSplitting: false },
  };
}
