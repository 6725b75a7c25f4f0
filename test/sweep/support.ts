import { spawn } from "node:child_process";
import { once } from "node:events";
import { existsSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { parse } from "csv-parse/sync";
import { expect, onTestFinished } from "vitest";
import { cli, rtemu, scratch } from "../support/cli.ts";

/** A folder with a sweep file, s.yaml, and any others. */
export function sweepFolder(sweep: string, files: Record<string, string> = {}) {
  const cwd = scratch({ "s.yaml": sweep, ...files });
  const read = (name = "s.csv") =>
    existsSync(join(cwd, name)) ? readFileSync(join(cwd, name), "utf8") : "";
  return {
    cwd,
    read,
    path: (name: string) => join(cwd, name),
    run: (...args: string[]) => rtemu(["sweep", "s.yaml", ...args], { cwd }),
    start: (...args: string[]) => start(process.execPath, [cli, "sweep", "s.yaml", ...args], cwd),
    rows: (name?: string): Record<string, string>[] => parse(read(name), { columns: true }),
  };
}

/** A process that is killed when the test ends. */
export function start(command: string, args: string[], cwd?: string, env = {}) {
  const child = spawn(command, args, { cwd, env: { ...process.env, ...env } });
  const ended = once(child, "close").then(([status]) => status as number | null);
  const running = { child, ended, output: "" };
  for (const stream of [child.stdout, child.stderr]) {
    stream.on("data", (text) => {
      running.output += text;
    });
  }
  onTestFinished(async () => {
    child.kill("SIGKILL");
    await ended;
  });
  return running;
}

export function eventually<Value>(get: () => Value) {
  return expect.poll(get, { timeout: 60_000, interval: 20 });
}

/** A program that waits, in the wall's time, at the row whose argument is 3, while `gate` exists. */
export function gatedProgram(gate: string) {
  return `
    import { existsSync, writeFileSync } from "node:fs";
    import { compute, print } from "rtemu";
    export default function* ([n]) {
      if (n === "3" && existsSync(${JSON.stringify(gate)})) {
        writeFileSync(${JSON.stringify(gate)}, String(process.pid));
        while (existsSync(${JSON.stringify(gate)})) {
          Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 5);
          yield* compute(1);
        }
      }
      yield* print(String(n * n));
    }`;
}
