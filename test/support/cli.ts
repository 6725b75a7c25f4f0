import { type ChildProcess, execFile, execFileSync, fork } from "node:child_process";
import { once } from "node:events";
import { mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { dirname, join } from "node:path";
import type { Readable } from "node:stream";
import { fileURLToPath } from "node:url";
import { onTestFinished } from "vitest";

export const root = fileURLToPath(new URL("../..", import.meta.url));
export const cli = join(root, "dist/cli.cjs");

type Exit = { status: number | null; stdout: string; stderr: string };

/** Without extra certificates, which Node would parse at every start. */
const env = { ...process.env, NODE_EXTRA_CA_CERTS: undefined };

/** Runs the built command in a process of its own. */
export function rtemuProcess(args: string[], { cwd = root, input = "" } = {}) {
  return new Promise<Exit>((resolve) => {
    const child = execFile(
      process.execPath,
      [cli, ...args],
      { cwd, env, maxBuffer: 2 ** 28 },
      (_, stdout, stderr) => resolve({ status: child.exitCode, stdout, stderr }),
    );
    child.stdin?.on("error", () => {}).end(input);
  });
}

const END_MARK = "\u0001the command has ended with ";
const idleProcesses: ChildProcess[] = [];

function startKeptProcess() {
  const file = join(root, "test/support/kept-command.mjs");
  return fork(file, [cli, END_MARK], { env, execArgv: [], silent: true });
}

/** What a stream brings up to the end mark and the status after it, or else up to its own end. */
function readToEndMark(stream: Readable) {
  return new Promise<string[]>((resolve) => {
    let text = "";
    const finish = () => {
      stream.off("data", append).off("end", finish);
      resolve(text.split(END_MARK));
    };
    const append = (chunk: string) => {
      text += chunk;
      if (text.endsWith("\n") && text.slice(-100).includes(END_MARK)) finish();
    };
    stream.setEncoding("utf8").on("data", append).on("end", finish);
  });
}

/** Runs the built command. Commands take turns in a process that is kept. */
export async function rtemu(args: string[], { cwd = root, input = "" } = {}): Promise<Exit> {
  if (process.env.RTEMU_TEST_FRESH) return rtemuProcess(args, { cwd, input });
  const child = idleProcesses.pop() ?? startKeptProcess();
  child.send({ args, cwd, input });
  const [[stdout, status], [stderr]] = await Promise.all(
    [child.stdout, child.stderr].map(readToEndMark),
  );
  if (status === undefined) {
    if (child.exitCode === null && child.signalCode === null) await once(child, "exit");
    return { status: child.exitCode, stdout, stderr };
  }
  idleProcesses.push(child);
  return { status: Number(status), stdout, stderr };
}

/** A folder with these files, removed when the test ends. */
export function scratch(files: Record<string, string | Uint8Array> = {}) {
  const folder = mkdtempSync(join(tmpdir(), "rtemu-test-"));
  onTestFinished(() => rmSync(folder, { recursive: true, force: true }));
  for (const [name, content] of Object.entries(files)) {
    mkdirSync(dirname(join(folder, name)), { recursive: true });
    writeFileSync(join(folder, name), content);
  }
  return folder;
}

/** A file of test/fixtures. */
export function fixture(name: string) {
  return readFileSync(join(root, "test/fixtures", name), "utf8");
}

/** The path of an outside program. Without it the test is skipped, except in CI, where it fails. */
export function outsideProgram(context: { skip(note: string): never }, name: string) {
  try {
    return execFileSync("sh", ["-c", 'command -v "$0"', name], { encoding: "utf8" }).trim();
  } catch (error) {
    // Without a status, it was the shell that could not start.
    if (!error.status) throw error;
    if (process.env.CI) throw new Error(`${name} is not installed`);
    return context.skip(`${name} is not installed`);
  }
}
