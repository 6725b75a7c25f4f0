// The files of /proc/PID, with those of Linux's fields that mean something here.
import type { TaskInfo } from "../../../kernel/abi/sched.ts";
import { Policy } from "../../../kernel/abi/sched.ts";
import { formatCpuList, formatCpuMask } from "../cpu-lists.ts";

const STATES = { R: "running", S: "sleeping", D: "disk sleep", T: "stopped", Z: "zombie" };
const CLOCK_TICK_NS = 1e7;
const STAT_FIELDS = 52;

/** A digit for each four CPUs of the machine, and a comma between words of 32. */
function kernelMask(cpus: readonly number[], cpuCount: number): string {
  const digits = formatCpuMask(cpus).padStart(Math.ceil(cpuCount / 4), "0");
  return digits.replace(/(?<=.)(?=.{8}$)/, ",");
}

function status(task: TaskInfo, cpuCount: number): string[] {
  return Object.entries({
    Name: task.name,
    State: `${task.state} (${STATES[task.state]})`,
    Tgid: task.tgid,
    Pid: task.pid,
    PPid: task.ppid,
    Threads: task.threads,
    Cpus_allowed: kernelMask(task.cpus, cpuCount),
    Cpus_allowed_list: formatCpuList(task.cpus),
    voluntary_ctxt_switches: task.voluntarySwitches,
    nonvoluntary_ctxt_switches: task.involuntarySwitches,
  }).map(([name, value]) => `${name}:\t${value}`);
}

function milliseconds(timeNs: number): string {
  const digits = String(Math.round(timeNs)).padStart(7, "0");
  return `${digits.slice(0, -6)}.${digits.slice(-6)}`;
}

function sched(task: TaskInfo): string[] {
  const reservation = {
    "dl.dl_runtime": task.runtimeNs,
    "dl.dl_deadline": task.deadlineNs,
    "dl.dl_period": task.periodNs,
  };
  const fields = Object.entries({
    "se.vruntime": milliseconds(task.vruntimeNs),
    "se.sum_exec_runtime": milliseconds(task.cpuNs),
    "se.nr_migrations": task.migrations,
    wait_sum: milliseconds(task.waitNs),
    nr_switches: task.voluntarySwitches + task.involuntarySwitches,
    nr_voluntary_switches: task.voluntarySwitches,
    nr_involuntary_switches: task.involuntarySwitches,
    "se.load.weight": task.weight * 1024,
    policy: task.policy,
    prio: task.prio,
    ...(task.policy === Policy.SCHED_DEADLINE ? reservation : {}),
  });
  return [
    `${task.name} (${task.pid}, #threads: ${task.threads})`,
    "-".repeat(67),
    ...fields.map(([name, value]) => `${name.padEnd(45)}:${String(value).padStart(21)}`),
  ];
}

function stat(task: TaskInfo): string[] {
  // By their numbers in proc(5). The others are 0.
  const fields: Readonly<Record<number, string | number>> = {
    1: task.pid,
    2: `(${task.name})`,
    3: task.state,
    4: task.ppid,
    5: task.pgid,
    14: Math.floor(task.cpuNs / CLOCK_TICK_NS),
    18: task.prio - 100,
    19: task.nice,
    20: task.threads,
    22: Math.floor(task.startNs / CLOCK_TICK_NS),
    39: task.cpu,
    40: task.priority,
    41: task.policy,
  };
  return [Array.from({ length: STAT_FIELDS }, (_, index) => fields[index + 1] ?? 0).join(" ")];
}

/** Each gives the file's lines. */
export const TASK_FILES: Readonly<Record<string, (task: TaskInfo, cpuCount: number) => string[]>> =
  {
    comm: ({ name }) => [name],
    sched,
    schedstat: (task) => [
      `${task.cpuNs} ${task.waitNs} ${task.voluntarySwitches + task.involuntarySwitches}`,
    ],
    stat,
    status,
  };
