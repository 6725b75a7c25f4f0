// Runs the built command in a fresh process, and measures it.
import { spawnSync } from "node:child_process";
import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { fileURLToPath } from "node:url";

export const fromRoot = (path) => fileURLToPath(new URL(`../../${path}`, import.meta.url));

const REPORT_PEAK = `data:text/javascript,process.on("exit",()=>process.stderr.write("peak "+process.resourceUsage().maxRSS))`;

export function timeCommand(command, args, cwd) {
  const startMs = performance.now();
  const { status, stdout, stderr } = spawnSync(command, args, {
    cwd,
    encoding: "utf8",
    maxBuffer: 2 ** 28,
  });
  if (status !== 0) throw new Error(`${command} ${args.join(" ")} failed: ${stderr}`);
  return { seconds: (performance.now() - startMs) / 1000, stdout, stderr };
}

/** Runs in a folder with `files`, which `inspect` may look at before it is removed. */
export function timeRtemu(args, files = {}, inspect = () => ({})) {
  const cwd = mkdtempSync(join(tmpdir(), "rtemu-bench-"));
  try {
    for (const [name, text] of Object.entries(files)) writeFileSync(join(cwd, name), text);
    const run = timeCommand(
      process.execPath,
      ["--import", REPORT_PEAK, fromRoot("dist/cli.cjs"), ...args],
      cwd,
    );
    return { ...run, peakMiB: Number(/peak (\d+)$/.exec(run.stderr)[1]) / 1024, ...inspect(cwd) };
  } finally {
    rmSync(cwd, { recursive: true });
  }
}

export function fastestOf(times, measure) {
  return Array.from({ length: times }, measure).sort(
    (one, other) => one.seconds - other.seconds,
  )[0];
}
