// The note on a starved task: where it waited, behind whom, and what would let it run.
import { formatDuration } from "../base/duration.ts";
import { printable } from "../base/text.ts";
import type { TaskResult } from "./results.ts";

const LINUX_LIMIT = "--sysctl kernel.sched_rt_runtime_us=950000";

function labelOf({ name, pid }: TaskResult): string {
  return `${printable(name)}[${pid}]`;
}

function isRealTime({ policy }: TaskResult): boolean {
  return policy === "SCHED_FIFO" || policy === "SCHED_RR";
}

/** Those that leave both tasks where they are. */
function curesOf(task: TaskResult, hog: TaskResult): string[] {
  const [starved, busy] = [labelOf(task), labelOf(hog)];
  if (hog.policy === "SCHED_DEADLINE") return [`give ${busy} less runtime`];
  if (!isRealTime(hog)) return [`raise the nice value of ${busy} (renice)`];
  if (isRealTime(task) && task.priority === hog.priority && hog.policy === "SCHED_FIFO")
    return ["run both under SCHED_RR (chrt -r)"];
  const raise = `give ${starved} a real-time priority above that of ${busy} (chrt)`;
  if (isRealTime(task)) return [raise];
  // It has pinned itself, and has yet to start the command that would give it a priority.
  const first = task.name === "taskset" ? "put chrt before taskset" : raise;
  return [first, `keep 5% of each second for normal tasks, as Linux does (${LINUX_LIMIT})`];
}

export function describeStarvation(
  task: TaskResult,
  tasks: readonly TaskResult[],
  cpus: number,
): string {
  const wait = formatDuration(task.longestWaitMs * 1e6);
  const fact = `${labelOf(task)} was starved: it was ready for ${wait} without running`;
  if (!task.starvedBy) return fact;
  const { cpu, pid } = task.starvedBy;
  const hog = tasks.find((other) => other.pid === pid);
  if (!hog) return `${fact}, on CPU ${cpu}`;
  const policy = isRealTime(hog) ? `${hog.policy} ${hog.priority}` : hog.policy;
  const cures = curesOf(task, hog);
  if (cpus > 1) cures.push("give the two different CPUs (taskset)");
  return [
    `${fact}, while ${labelOf(hog)} (${policy}) held CPU ${cpu}. To let it run:`,
    ...cures.map((cure, index) => `  ${index > 0 ? "or " : ""}${cure}`),
  ].join("\n");
}
