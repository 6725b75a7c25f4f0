// ps and top, and the table of tasks that they share.

import { type CpuInfo, Policy, type TaskInfo } from "../../kernel/abi/sched.ts";
import type { Operation } from "../call.ts";
import { formatCpuList } from "../lib/cpu-list.ts";
import { listCpus, listTasks, taskInfo } from "../lib/system.ts";
import { now, sleep } from "../lib/time.ts";
import { printLines } from "./files.ts";
import { type CommandLine, defineCommand, getopt, integerArgument, UsageError } from "./getopt.ts";
import { parseInterval } from "./sleep.ts";

export interface Row extends TaskInfo {
  /** The share of one CPU that it has used, from 0 to 1 for each thread. */
  readonly load: number;
}

export interface Column {
  readonly heading: string;
  /** Negative for text, which is aligned to the left. */
  readonly width: number;
  readonly cell: (row: Row) => string | number;
}

const CLASSES: Readonly<Record<number, string>> = {
  [Policy.SCHED_OTHER]: "TS",
  [Policy.SCHED_FIFO]: "FF",
  [Policy.SCHED_RR]: "RR",
  [Policy.SCHED_BATCH]: "B",
  [Policy.SCHED_IDLE]: "IDL",
  [Policy.SCHED_DEADLINE]: "DLN",
};

function clockTime(timeNs: number): string {
  const seconds = Math.floor(timeNs / 1e9);
  return [Math.floor(seconds / 3600), Math.floor(seconds / 60) % 60, seconds % 60]
    .map((part) => String(part).padStart(2, "0"))
    .join(":");
}

function hasNice({ policy }: Row): boolean {
  return policy === Policy.SCHED_OTHER || policy === Policy.SCHED_BATCH;
}

function stat({ state, nice, threads }: Row): string {
  return state + (nice < 0 ? "<" : "") + (nice > 0 ? "N" : "") + (threads > 1 ? "l" : "");
}

/** The script of `sh -c` is left out, or a search for any of its commands would find the shell. */
export function commandLine({ argv, name, state }: TaskInfo): string {
  if (state === "Z") return `[${name}] <defunct>`;
  return /^(ba)?sh$/.test(name) && argv[1] === "-c" ? `${name} -c ...` : argv.join(" ");
}

export function column(heading: string, width: number, cell: Column["cell"]): Column {
  return { heading, width, cell };
}

/** By their names in `ps -o`. */
export const COLUMNS = {
  pid: column("PID", 7, ({ tgid }) => tgid),
  tid: column("TID", 7, ({ pid }) => pid),
  lwp: column("LWP", 7, ({ pid }) => pid),
  ppid: column("PPID", 7, ({ ppid }) => ppid),
  pgid: column("PGID", 7, ({ pgid }) => pgid),
  nlwp: column("NLWP", 4, ({ threads }) => threads),
  user: column("USER", -8, () => "root"),
  psr: column("PSR", 3, ({ cpu }) => cpu),
  cls: column("CLS", 3, ({ policy }) => CLASSES[policy]),
  policy: column("POL", -3, ({ policy }) => CLASSES[policy]),
  rtprio: column("RTPRIO", 6, (row) => (row.policy === Policy.SCHED_OTHER ? "-" : row.priority)),
  ni: column("NI", 3, (row) => (hasNice(row) ? row.nice : "-")),
  pri: column("PRI", 3, ({ prio }) => 139 - prio),
  priority: column("PRI", 3, ({ prio }) => prio - 100),
  s: column("S", -1, ({ state }) => state),
  stat: column("STAT", -4, stat),
  pcpu: column("%CPU", 5, ({ load }) => (100 * load).toFixed(1)),
  time: column("TIME", 8, ({ cpuNs }) => clockTime(cpuNs)),
  cpuns: column("CPUNS", 12, ({ cpuNs }) => cpuNs),
  affinity: column("AFFINITY", -8, ({ cpus }) => formatCpuList(cpus)),
  comm: column("COMMAND", -15, ({ name }) => name),
  args: column("COMMAND", -27, commandLine),
  cmd: column("CMD", -27, commandLine),
};

/** Every thread or, with the CPU time of all its threads, every process. */
export function* listRows(byThread: boolean): Operation<TaskInfo[]> {
  const tasks = yield* listTasks();
  if (byThread) return tasks;
  const cpuNs = new Map<number, number>();
  for (const task of tasks) cpuNs.set(task.tgid, (cpuNs.get(task.tgid) ?? 0) + task.cpuNs);
  return tasks
    .filter(({ pid, tgid }) => pid === tgid)
    .map((task) => ({ ...task, cpuNs: cpuNs.get(task.pid) ?? 0 }));
}

export function share(partNs: number, wholeNs: number): number {
  return wholeNs > 0 ? partNs / wholeNs : 0;
}

/** The headings come first. */
function formatRows(columns: readonly Column[], rows: readonly Row[]): string[] {
  const format = (text: (column: Column) => string | number): string =>
    columns
      .map((column) => {
        const cell = String(text(column)).replace(/\p{Cc}/gu, "?");
        const width = Math.max(Math.abs(column.width), column.heading.length);
        return column.width < 0 ? cell.padEnd(width) : cell.padStart(width);
      })
      .join(" ")
      .trimEnd();
  return [format(({ heading }) => heading), ...rows.map((row) => format(({ cell }) => cell(row)))];
}

/** What `-a` means to chrt and taskset: the ids of all threads of a process. */
export function* threadsOf(pid: number): Operation<number[]> {
  const process = yield* taskInfo(pid);
  if (!process) return [pid];
  return (yield* listTasks()).filter(({ tgid }) => tgid === process.tgid).map((task) => task.pid);
}

// ps, with procps's columns. By default it shows those that concern scheduling.

const PS_USAGE = `ps [-e] [-f] [-L] [-p PIDS] [-C NAMES] [-o COLUMNS] [--no-headers]

  -e, -A, ax   every process, init too      -L, -T   a row for each thread
  -f           with the parent and %CPU     -o       such as pid,psr,cls,rtprio,comm

Columns: ${Object.keys(COLUMNS).join(" ")}`;

const OPTIONS = {
  every: "e",
  all: "A",
  full: "f",
  long: "l",
  threads: "L",
  tasks: "T",
  pid: "p:",
  command: "C:",
  format: "o:",
  "no-headers": "",
};
type Line = CommandLine<keyof typeof OPTIONS>;

const BY_NAME = new Map<string, Column>([
  ...Object.entries(COLUMNS),
  ["%cpu", COLUMNS.pcpu],
  ["class", COLUMNS.cls],
  ["command", COLUMNS.args],
  ["cputime", COLUMNS.time],
  ["nice", COLUMNS.ni],
  ["spid", COLUMNS.tid],
  ["state", COLUMNS.s],
  ["tgid", COLUMNS.pid],
]);
const INIT_PID = 1;

function listed({ given }: Line, option: keyof typeof OPTIONS): string[] {
  return given.flatMap(([name, value]) => (name === option ? value.trim().split(/[,\s]+/) : []));
}

function chosenColumns(line: Line, byThread: boolean): Column[] {
  const isFull = "full" in line.options || "long" in line.options;
  const usual = `pid ${byThread ? "tid " : ""}${isFull ? "ppid pcpu " : ""}psr cls rtprio ni pri s time cmd`;
  return ("format" in line.options ? listed(line, "format") : usual.split(" ")).map((spec) => {
    const [name, heading] = spec.split("=");
    const column = BY_NAME.get(name);
    if (!column) throw new UsageError(`unknown user-defined format specifier "${name}"`);
    return { ...column, heading: heading ?? column.heading };
  });
}

function selector(line: Line): (task: TaskInfo) => boolean {
  const pids = [...listed(line, "pid"), ...line.operands].map((pid) => integerArgument(pid, "PID"));
  const names = listed(line, "command");
  if ("every" in line.options || "all" in line.options) return () => true;
  if (pids.length + names.length === 0) return ({ pid }) => pid !== INIT_PID;
  return ({ tgid, name }) => pids.includes(tgid) || names.includes(name);
}

/** `ps aux` and `ps axo pid,cls` are in the BSD style, without a dash. */
function withDashes(args: readonly string[]): string[] {
  const [, letters, format] = /^-?([auxw]+)(o?)$/.exec(args[0] ?? "") ?? [];
  if (letters === undefined) return [...args];
  return [`-e${letters.includes("u") ? "f" : ""}${format}`, ...args.slice(1)];
}

function* runPs(args: string[]): Operation<number> {
  const line = getopt(withDashes(args), OPTIONS);
  const byThread = "threads" in line.options || "tasks" in line.options;
  const columns = chosenColumns(line, byThread);
  const nowNs = yield* now();
  const rows = (yield* listRows(byThread))
    .filter(selector(line))
    .map((task) => ({ ...task, load: share(task.cpuNs, nowNs - task.startNs) }));
  const hasHeadings = !("no-headers" in line.options) && columns.some(({ heading }) => heading);
  yield* printLines(formatRows(columns, rows).slice(hasHeadings ? 0 : 1));
  return rows.length > 0 ? 0 : 1;
}

export const ps = defineCommand({
  summary: "list the processes, with their CPUs, classes and priorities",
  usage: PS_USAGE,
  main: runPs,
});

// top, as in batch mode.

const TOP_USAGE = `top [-b] [-H] [-n COUNT] [-d SECONDS] [-p PIDS]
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

function* runTop(args: string[]): Operation {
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
  summary: "show how busy each CPU and each task is",
  usage: TOP_USAGE,
  main: runTop,
});
