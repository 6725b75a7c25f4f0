// Records a built release for test/releases.test.ts. See test/fixtures/releases/README.md.
import { spawnSync } from "node:child_process";
import { cpSync, mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join, resolve } from "node:path";
import { fileURLToPath, pathToFileURL } from "node:url";
import {
  commandsIn,
  flagsIn,
  type Outcome,
  outcomeOf,
  type RunCommand,
  typesOf,
  valuesOf,
} from "./public-surface.ts";

const TRACES = ["txt", "dat", "json", "html", "svg"].map((format) => `--trace trace.${format}`);
const EVERY_OUTPUT = `${TRACES.join(" ")} --jobs jobs.csv`;

const release = resolve(process.argv[2] ?? ".");
const manifest = JSON.parse(readFileSync(join(release, "package.json"), "utf8"));
const folder = fileURLToPath(
  new URL(`../test/fixtures/releases/${manifest.version}`, import.meta.url),
);
const inputs = join(folder, "inputs");
const recorded = join(folder, "recorded");

const rtemu: RunCommand = async (args, { cwd }) =>
  spawnSync(process.execPath, [join(release, manifest.bin.rtemu), ...args], {
    cwd,
    encoding: "utf8",
    maxBuffer: 2 ** 28,
  });

async function inCopyOfInputs<Result>(use: (cwd: string) => Promise<Result>): Promise<Result> {
  const cwd = mkdtempSync(join(tmpdir(), "rtemu-release-"));
  cpSync(inputs, cwd, { recursive: true });
  return use(cwd).finally(() => rmSync(cwd, { recursive: true }));
}

/** A later search may find another schedule, so it is the replay that must stay. */
async function replayOf(explore: string): Promise<string> {
  const { json } = await inCopyOfInputs((cwd) => outcomeOf(rtemu, `${explore} --json`, cwd));
  const { token } = json as { token: string | null };
  if (!token) throw new Error(`rtemu ${explore} finds nothing`);
  return `replay ${explore.split(" ")[1]} ${token} --engine inline --json --trace trace.txt`;
}

/** Adds to the inputs what a kill leaves of the sweep's results: half, with the last line cut. */
function leaveHalfFinished(sweep: string): Promise<void> {
  return inCopyOfInputs(async (cwd) => {
    const [name] = Object.keys((await outcomeOf(rtemu, sweep, cwd)).files);
    const results = readFileSync(join(cwd, name));
    writeFileSync(join(inputs, name), results.subarray(0, results.length / 2));
  });
}

async function recordRuns(): Promise<({ command: string } & Outcome)[]> {
  const runs = [];
  for (const line of readFileSync(join(folder, "commands.txt"), "utf8").match(/^\w.*/gm) ?? []) {
    if (line.startsWith("sweep")) await leaveHalfFinished(line);
    const isSearch = line.startsWith("explore");
    const command = isSearch ? await replayOf(line) : line.replace("TRACES", EVERY_OUTPUT);
    runs.push({ command, ...(await inCopyOfInputs((cwd) => outcomeOf(rtemu, command, cwd))) });
  }
  return runs;
}

async function recordFlags(): Promise<object[]> {
  const help = async (...args: string[]): Promise<string> =>
    (await rtemu([...args, "--help"], { cwd: release })).stdout;
  const rows = [{ command: "", flags: flagsIn(await help()) }];
  for (const command of commandsIn(await help()).filter((name) => name !== "help"))
    rows.push({ command, flags: flagsIn(await help(command)) });
  return rows;
}

async function recordExports(): Promise<object[]> {
  const rows = [];
  for (const [subpath, files] of Object.entries<string | Record<string, string>>(
    manifest.exports,
  )) {
    if (typeof files === "string") continue;
    rows.push({
      entryPoint: manifest.name + subpath.slice(1),
      values: valuesOf(await import(pathToFileURL(join(release, files.default)).href)),
      types: typesOf(join(release, files.types)),
    });
  }
  return rows;
}

function save(name: string, rows: readonly object[]): void {
  const lines = rows.map((row) => JSON.stringify(row));
  writeFileSync(join(recorded, name), `[\n${lines.join(",\n")}\n]\n`);
}

// This fails if the folder exists: a release is recorded once.
mkdirSync(recorded);
save("exports.json", await recordExports());
save("flags.json", await recordFlags());
save("runs.json", await recordRuns());
