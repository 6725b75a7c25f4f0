// The columns that ps and top show of tasks.
import { Policy, type TaskInfo } from "../../kernel/abi/sched.ts";
import type { Operation } from "../call.ts";
import { listTasks } from "../lib/system.ts";
import { formatCpuList } from "./cpu-lists.ts";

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

export function clockTime(timeNs: number): string {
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
export function formatRows(columns: readonly Column[], rows: readonly Row[]): string[] {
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
