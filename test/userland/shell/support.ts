import { type RunOptions, run } from "../../../host/index.ts";

/** Runs a script on `inline`, with the invariants checked. */
export function runScript(script: string, options: RunOptions = {}) {
  return run({ script }, { engine: "inline", check: true, ...options });
}

export async function linesOf(script: string, options: RunOptions = {}) {
  return (await runScript(script, options)).console;
}

export function quote(text: string) {
  return `'${text.replaceAll("'", "'\\''")}'`;
}
