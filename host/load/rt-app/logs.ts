// rt-app's logs: a file for each thread, with a row for each iteration of a phase.
import { mkdirSync } from "node:fs";
import { join } from "node:path";
import { Event } from "../../../kernel/interface/events.ts";
import {
  LOG_STREAM,
  type LogMessage,
  type LogOpening,
  type LogRow,
  type TaskPlan,
} from "../../../userland/rt-app/plan.ts";
import { onFile } from "../../base/errors.ts";
import { type FileUses, OutputFile } from "../../base/files.ts";
import type { Observer } from "../../run/observer.ts";

/** With their widths. */
const COLUMNS = Object.entries({
  "#idx": 4,
  perf: 8,
  run: 8,
  period: 8,
  start: 15,
  end: 15,
  rel_st: 15,
  slack: 10,
  c_duration: 10,
  c_period: 10,
  wu_lat: 10,
});

/** Two such parts, the numbers and a temporary suffix fit in a file name of 255 bytes. */
const MAX_PART_BYTES = 90;

function formatCells(cells: readonly (string | number)[]): string {
  return `${cells.map((cell, column) => String(cell).padStart(COLUMNS[column][1])).join(" ")}\n`;
}

/** Part of a file name that stays in its folder, and is not hidden or taken for an option. */
function safePart(text: string): string {
  let part = text.replace(/^[.-]|[^\p{L}\p{N}_.+-]/gu, "_");
  while (Buffer.byteLength(part) > MAX_PART_BYTES) part = [...part].slice(0, -1).join("");
  return part;
}

function toUs(timeNs: number): number {
  return Math.trunc(timeNs / 1e3);
}

/** `loopNs` is what one of rt-app's work loops takes, for the perf column. */
export function threadLogs(
  tasks: readonly TaskPlan[],
  folder: string,
  basename: string,
  loopNs: number,
  uses: FileUses,
): Observer {
  const byPid = new Map<number, { file: OutputFile; index: number }>();
  const open = (pid: number, { task, index, fork }: LogOpening): void => {
    const parts = [safePart(basename), safePart(tasks[task].name), index];
    if (fork !== undefined) parts.push(String(fork).padStart(4, "0"));
    onFile("make the folder", folder, () => mkdirSync(folder, { recursive: true }));
    const file = new OutputFile(join(folder, `${parts.join("-")}.log`), uses);
    byPid.set(pid, { file, index });
    file.write(formatCells(COLUMNS.map(([title]) => title)));
  };
  const append = (pid: number, row: LogRow): void => {
    const log = byPid.get(pid);
    const timesNs = [
      ...[row.runNs, row.endNs - row.startNs, row.startNs, row.endNs, row.startNs],
      ...[row.slackNs, row.configuredRunNs, row.configuredPeriodNs, row.wakeLatencyNs],
    ];
    const perf = Math.floor(toUs(row.workNs) / loopNs);
    log?.file.write(formatCells([log.index, perf, ...timesNs.map(toUs)]));
  };
  return {
    events: [Event.Output],
    onRecord({ a: stream, pid, text }) {
      if (stream !== LOG_STREAM) return;
      const message: LogMessage = JSON.parse(text);
      if ("task" in message) open(pid, message);
      else append(pid, message);
    },
    finish() {
      for (const { file } of byPid.values()) file.commit();
    },
    dispose() {
      for (const { file } of byPid.values()) file.discard();
    },
  };
}
