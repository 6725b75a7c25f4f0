import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import type { RunOptions } from "../../../host/index.ts";
import { Event } from "../../../kernel/interface/events.ts";
import { scratch } from "../../support/cli.ts";
import { runObserved } from "../../support/observe.ts";
import { slicesOf } from "../../support/slices.ts";

/** Runs a file on `inline`, checked. `tasks` is by name, and `slices` leaves out mere instants. */
export async function runFile(path: string, options: RunOptions = {}) {
  const all = { engine: "inline", check: true, ...options } as const;
  const run = await runObserved(path, all, [Event.Switch]);
  const tasks = Object.fromEntries(run.result.tasks.map((task) => [task.name, task]));
  return { ...run.result, tasks, slices: slicesOf(run).filter(([, from, to]) => to > from) };
}

export function runText(text: string, options: RunOptions = {}) {
  return runFile(join(scratch({ "w.json": text }), "w.json"), options);
}

/** By file name: the rows, by column title. */
export function readLogs(folder: string) {
  const parse = (name: string) => {
    const lines = readFileSync(join(folder, name), "utf8").trimEnd().split("\n");
    const [titles, ...rows] = lines.map((line) => line.trim().split(/ +/));
    return rows.map((row) => Object.fromEntries(titles.map((title, at) => [title, +row[at]])));
  };
  return Object.fromEntries(readdirSync(folder).map((name) => [name, parse(name)]));
}
