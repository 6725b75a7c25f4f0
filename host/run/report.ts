// A run's results as text.

import { formatCpuList } from "../../userland/lib/cpu-list.ts";
import { formatDuration } from "../base/duration.ts";
import { formatTable, plural, printable } from "../base/text.ts";
import type { RunResult, TaskResult } from "./results.ts";
import { describeStarvation } from "./starvation.ts";

const MAX_ROWS = 200;

const ENDINGS: Record<RunResult["end"], string> = {
  finished: "",
  limit: "",
  blocked: ", until every task was blocked",
  deadlock: ", until it deadlocked",
  stopped: ", until it was interrupted",
  fault: ", until the machine failed",
};

function milliseconds(value: number | undefined): string {
  return value === undefined ? "-" : value.toFixed(3);
}

function describePolicy({ policy, priority }: TaskResult): string {
  const name = policy.replace("SCHED_", "").toLowerCase();
  if (name === "fifo" || name === "rr") return `${name} ${priority}`;
  return priority === 0 ? name : `${name} nice ${priority}`;
}

function taskTable(tasks: readonly TaskResult[]): string {
  const hasThrottles = tasks.some(({ throttles }) => throttles > 0);
  const header = [
    "PID",
    "TASK",
    "POLICY",
    "RAN ON",
    "CPU ms",
    "JOBS",
    "MISSES",
    "MIN ms",
    "MEAN ms",
    "MAX ms",
    "PREEMPT",
    "MIGRATE",
  ];
  const rows = tasks.map((task) => [
    String(task.pid),
    printable(task.name),
    describePolicy(task),
    formatCpuList(task.ranOn) || "-",
    milliseconds(task.cpuMs),
    ...[task.jobs, task.misses].map(String),
    ...[task.responseMs?.min, task.responseMs?.mean, task.responseMs?.max].map(milliseconds),
    ...[task.preemptions, task.migrations, ...(hasThrottles ? [task.throttles] : [])].map(String),
  ]);
  return formatTable([hasThrottles ? [...header, "THROTTLE"] : header, ...rows], [1, 2, 3]);
}

/** Leaves out tasks that took no time, such as the shell and `chrt`; `--json` has them all. */
export function formatResult({ tasks, cpus, durationMs, end }: RunResult): string {
  const active = tasks.filter(
    (task) => task.cpuMs > 0 || task.jobs + task.misses > 0 || task.starved,
  );
  const shown = (active.length > 0 ? active : tasks).slice(0, MAX_ROWS);
  const lines = [
    `Ran ${formatDuration(durationMs * 1e6)} on ${plural(cpus, "CPU")}${ENDINGS[end]}. MIN, MEAN and MAX are response times.`,
  ];
  if (shown.length > 0) lines.push("", taskTable(shown));
  if (active.length > MAX_ROWS)
    lines.push(`and ${plural(active.length - MAX_ROWS, "more task")}; --json lists all`);
  for (const task of shown) if (task.starved) lines.push(describeStarvation(task, tasks, cpus));
  return lines.join("\n");
}

/** Keeps the message's lines, but no other control characters. */
export function formatFailure({ message }: { readonly message: string }): string {
  return `rtemu: ${message.split("\n").map(printable).join("\n")}\n`;
}
