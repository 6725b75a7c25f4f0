// ps, with procps's columns. By default it shows those that concern scheduling.
import type { TaskInfo } from "../../kernel/abi/sched.ts";
import type { Operation } from "../call.ts";
import { now } from "../lib/time.ts";
import { printLines } from "./files.ts";
import { type CommandLine, defineCommand, getopt, integerArgument, UsageError } from "./getopt.ts";
import { COLUMNS, type Column, formatRows, listRows, share } from "./task-table.ts";

const USAGE = `ps [-e] [-f] [-L] [-p PIDS] [-C NAMES] [-o COLUMNS] [--no-headers]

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

function* main(args: string[]): Operation<number> {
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
  name: "ps",
  summary: "list the processes, with their CPUs, classes and priorities",
  usage: USAGE,
  main,
});
