// An analysis as text: the working for each cluster, a table of the tasks, and the verdict.
import { formatDuration } from "../base/duration.ts";
import { formatCpuList, formatTable, plural, printable } from "../base/text.ts";
import type { ClusterReport, Report, TaskReport } from "./report.ts";

const MAX_ROWS = 200;
const MAX_NAMES = 8;

function atMost(lines: readonly string[], count: number): string[] {
  if (lines.length <= count) return [...lines];
  return [...lines.slice(0, count), `and ${lines.length - count} more; --json lists all`];
}

function listNames(names: readonly string[]): string {
  const more = names.length > MAX_NAMES ? ` and ${names.length - MAX_NAMES} more` : "";
  return names.slice(0, MAX_NAMES).map(printable).join(", ") + more;
}

function indented(lines: readonly string[]): string[] {
  return lines.map((line) => `  ${line}`);
}

function formatTest({ name, kind, passed, working }: ClusterReport["tests"][number]): string[] {
  const failure = kind === "sufficient" ? "not passed, which proves nothing" : "FAILED";
  const heading = `${name} (${kind === "exact" ? kind : `${kind} only`}): ${passed ? "passed" : failure}`;
  return [heading, ...indented(atMost(working, MAX_ROWS))];
}

function formatCluster({ cpus, tasks, tests, notes }: ClusterReport): string {
  const place = cpus.length === 1 ? `CPU ${cpus}` : `CPUs ${formatCpuList(cpus)}, shared`;
  const body = [...tests.flatMap(formatTest), ...atMost(notes, MAX_NAMES)];
  return [`${place}: ${listNames(tasks)}`, ...indented(body)].join("\n");
}

function formatTasks({ tasks, simulation }: Report): string {
  const simulated = (cells: string[]): string[] => (simulation ? cells : []);
  const header = [
    "TASK",
    "POLICY",
    "CPUS",
    "C",
    "T",
    "D",
    "BOUND",
    ...simulated(["SIMULATED", "MISSES"]),
    "VERDICT",
  ];
  const rowOf = (task: TaskReport): string[] => [
    printable(task.name),
    `${task.policy} ${task.priority ?? ""}`.trim(),
    formatCpuList(task.cpus),
    ...[task.costMs, task.periodMs, task.deadlineMs, task.boundMs ?? "-"].map(String),
    ...simulated([task.simulatedMs ?? "-", task.misses].map(String)),
    task.verdict,
  ];
  const table = formatTable([header, ...tasks.map(rowOf)], [0, 1, 2, header.length - 1]);
  const legend = simulation
    ? `BOUND is the worst response by analysis, SIMULATED the worst in a run of ${formatDuration(simulation.durationMs * 1e6)}.`
    : "BOUND is the worst response by analysis.";
  return [...atMost(table.split("\n"), MAX_ROWS + 1), legend].join("\n");
}

function formatVerdict({ verdict, tasks, clusters, simulation, partition }: Report): string {
  if (verdict === "schedulable") return "Schedulable: every deadline is met.";
  const names = listNames(tasks.filter((task) => task.verdict === verdict).map(({ name }) => name));
  const advice =
    !partition && clusters.some(({ cpus }) => cpus.length > 1)
      ? " On one CPU the tests are exact: try --partition first, or --cpus 1."
      : "";
  if (verdict === "unknown") {
    const seen = simulation ? ", though none was missed in the run" : "";
    return `Unknown: no test shows that the deadlines of ${names} are met${seen}.${advice}`;
  }
  if (simulation?.failures.some(({ kind }) => kind === "admission")) {
    return "Unschedulable: the kernel does not admit every task.";
  }
  return `Unschedulable: ${names ? `${names} can miss a deadline` : "there is more work than fits before the deadlines"}.`;
}

function formatPartition({ fit, unplaced }: NonNullable<Report["partition"]>): string {
  const done = `Pinned by ${fit} fit, in order of falling utilisation.`;
  if (unplaced.length === 0) return done;
  return `${done} No CPU can safely take ${listNames(unplaced)}; below, each is on the emptiest.`;
}

export function formatReport(report: Report): string {
  const { tasks, cpus, utilisation, partition, clusters } = report;
  const paragraphs = [
    `${plural(tasks.length, "task")} on ${plural(cpus, "CPU")}, utilisation ${Number(utilisation.toFixed(4))}. Times are in ms.`,
    ...(partition ? [formatPartition(partition)] : []),
    ...clusters.map(formatCluster),
    formatTasks(report),
    formatVerdict(report),
  ];
  return `${paragraphs.join("\n\n")}\n`;
}
