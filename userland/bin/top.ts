// top, as in batch mode.
import type { CpuInfo, TaskInfo } from "../../kernel/abi/sched.ts";
import type { Operation } from "../call.ts";
import { listCpus } from "../lib/system.ts";
import { now, sleep } from "../lib/time.ts";
import { printLines } from "./files.ts";
import { defineCommand, getopt, integerArgument, UsageError } from "./getopt.ts";
import { parseInterval } from "./interval.ts";
import { COLUMNS, clockTime, column, formatRows, listRows, type Row, share } from "./task-table.ts";

const USAGE = `top [-b] [-H] [-n COUNT] [-d SECONDS] [-p PIDS]
Prints snapshots. The first covers the time since the start, and each later one its interval.

  -n, --iterations     how many (default: 1, or with -d until it is interrupted)
  -d, --delay          the time between them (default: 3)
  -H, --threads-show   a row for each thread
  -p, --pid            only these processes`;

interface Sample {
  readonly timeNs: number;
  readonly cpus: readonly CpuInfo[];
  readonly tasks: ReadonlyMap<number, TaskInfo>;
}

function minutes({ cpuNs }: Row): string {
  const seconds = (Math.floor((cpuNs % 60e9) / 1e7) / 100).toFixed(2);
  return `${Math.floor(cpuNs / 60e9)}:${seconds.padStart(5, "0")}`;
}

const TOP_COLUMNS = [
  { ...COLUMNS.tid, heading: "PID" },
  COLUMNS.cls,
  column("PR", 3, ({ prio }) => (prio <= 0 ? "rt" : prio - 100)),
  column("NI", 3, ({ nice }) => nice),
  COLUMNS.s,
  COLUMNS.pcpu,
  column("TIME+", 9, minutes),
  { ...COLUMNS.psr, heading: "P" },
  COLUMNS.comm,
];

function describeTasks(tasks: readonly TaskInfo[]): string {
  const states = { total: "RSDTZ", running: "R", sleeping: "SD", stopped: "T", zombie: "Z" };
  const counts = Object.entries(states).map(([name, letters]) => {
    const count = tasks.filter(({ state }) => letters.includes(state)).length;
    return `${String(count).padStart(3)} ${name}`;
  });
  return `Tasks: ${counts.join(", ")}`;
}

function describeCpus(before: Sample, { cpus, timeNs }: Sample): string[] {
  const spanNs = timeNs - before.timeNs;
  const percent = (part: number): string => (100 * part).toFixed(1).padStart(5);
  return cpus.map(({ isOnline, idleNs }, cpu) => {
    const busy = share(spanNs - idleNs + (before.cpus[cpu]?.idleNs ?? 0), spanNs);
    const use = isOnline ? `${percent(busy)} us, ${percent(1 - busy)} id` : "offline";
    return `%Cpu${String(cpu).padEnd(3)}: ${use}`;
  });
}

function snapshot(before: Sample, sample: Sample): string[] {
  const rows = [...sample.tasks.values()].map((task) => {
    const usedNs = Math.max(task.cpuNs - (before.tasks.get(task.pid)?.cpuNs ?? 0), 0);
    return { ...task, load: share(usedNs, sample.timeNs - Math.max(task.startNs, before.timeNs)) };
  });
  rows.sort((one, other) => other.load - one.load);
  return [
    `top - ${clockTime(sample.timeNs)} up ${Math.floor(sample.timeNs / 60e9)} min`,
    describeTasks(rows),
    ...describeCpus(before, sample),
    "",
    ...formatRows(TOP_COLUMNS, rows),
  ];
}

function* main(args: string[]): Operation {
  const table = { batch: "b", iterations: "n:", delay: "d:", "threads-show": "H", pid: "p:" };
  const { options, operands } = getopt(args, table);
  if (operands.length > 0) throw new UsageError(`unknown option '${operands[0]}'`);
  const usualCount = "delay" in options ? Infinity : 1;
  const count = options.iterations ? integerArgument(options.iterations, "iterations") : usualCount;
  const delayNs = parseInterval(options.delay ?? "3");
  if (count < 1 || delayNs === 0) throw new UsageError("the count and the delay must be above 0");
  const pids = options.pid?.split(",").map((pid) => integerArgument(pid, "PID"));
  let before: Sample = { timeNs: 0, cpus: [], tasks: new Map() };
  for (let shown = 0; shown < count; shown++) {
    if (shown > 0) yield* sleep(delayNs);
    const all = yield* listRows("threads-show" in options);
    const chosen = all.filter(({ tgid }) => pids?.includes(tgid) ?? true);
    const tasks = new Map(chosen.map((task) => [task.pid, task]));
    const sample = { timeNs: yield* now(), cpus: yield* listCpus(), tasks };
    yield* printLines([...(shown > 0 ? [""] : []), ...snapshot(before, sample)]);
    before = sample;
  }
}

export const top = defineCommand({
  name: "top",
  summary: "show how busy each CPU and each task is",
  usage: USAGE,
  main,
});
