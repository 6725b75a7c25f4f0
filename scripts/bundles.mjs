// How the source becomes the files of dist/.
import { isAbsolute, join } from "node:path";
import { fileURLToPath } from "node:url";

export const root = fileURLToPath(new URL("..", import.meta.url));

/** Short commands need these, and they load in a fraction of the time when bundled. */
export const BUNDLED_PACKAGES = ["commander", "unbash", "zod"];

const common = {
  cwd: root,
  platform: "node",
  transform: { target: "node20" },
  external: (id, importer) =>
    Boolean(importer) &&
    !id.startsWith(".") &&
    !isAbsolute(id) &&
    !BUNDLED_PACKAGES.includes(id.split("/")[0]),
};

/**
 * The worker is one file. It then starts fast, and the kernel's tables are constants of one scope,
 * which V8 compiles far better than imports. It is CommonJS because Node 20 can crash if a worker
 * is ended while it loads an ES module.
 */
export function workerBuild(file, plugins = []) {
  // Every core parses it at start-up. Names stay, for stack traces.
  const minify = { compress: false, mangle: false, codegen: { removeWhitespace: true } };
  const output = {
    file,
    format: "cjs",
    strict: true,
    exports: "default",
    codeSplitting: false,
    minify,
  };
  return { ...common, input: "host/worker/main.ts", plugins, output };
}

export function hostBuild(input, format, extension) {
  const output = {
    dir: join(root, "dist"),
    format,
    strict: true,
    entryFileNames: `[name].${extension}`,
    chunkFileNames: `chunks/[name]-[hash].${extension}`,
  };
  return { ...common, input, output };
}
