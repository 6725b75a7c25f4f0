// What the schedulability tests take and give. They need no library, so a worker may run them.
import { toMs } from "../base/duration.ts";
import type { Task } from "../load/taskset/model.ts";

/** unknown: no test applies, or only a sufficient one, which failed. */
export type Verdict = "schedulable" | "unschedulable" | "unknown";

/** A task as it weighs on the CPUs that it may use. */
export interface Load {
  readonly task: Task;
  readonly cpus: readonly number[];
  /** The longest that it runs for in a period, on the slowest of them. */
  readonly costNs: number;
  readonly periodNs: number;
  readonly deadlineNs: number;
  readonly jitterNs: number;
  /** Its priority. Deadline tasks are above all of those, and fair tasks share level 0. */
  readonly level: number;
  /** Whether a job can need more than the budget that holds it. */
  readonly overruns: boolean;
}

export interface Finding {
  readonly verdict: Verdict;
  /** No job's response time is longer. */
  readonly boundNs?: number;
  /** Of response-time analysis, for the first job. */
  readonly iterationsNs?: readonly number[];
}

export interface Test {
  readonly name: string;
  readonly kind: "exact" | "sufficient" | "necessary";
  readonly isPassed: boolean;
  /** The working, in lines of text. It is only written out if someone will read it. */
  explain(): string[];
}

/** What the tests on one cluster of CPUs write to. A task without a finding is unknown. */
export interface Sheet {
  readonly tests: Test[];
  readonly notes: string[];
  readonly findings: Map<Task, Finding>;
  /** Terms that may still be evaluated. The exact tests take very long on some inputs. */
  effortLeft: number;
}

export const DEADLINE_LEVEL = 100;
const MAX_EFFORT = 4e8;

export function createSheet(): Sheet {
  return { tests: [], notes: [], findings: new Map(), effortLeft: MAX_EFFORT };
}

/** Counts one pass over these tasks. False if the analysis has to give up. */
export function spendEffort(sheet: Sheet, loads: readonly Load[]): boolean {
  sheet.effortLeft -= loads.length + 10;
  return sheet.effortLeft > 0;
}

/** Rounded as the kernel does. */
function timeAtSpeedNs(workNs: number, speed: number): number {
  return speed === 1 ? workNs : Math.ceil(workNs / speed - 1e-3);
}

export function loadOf(task: Task, cpus: readonly number[], speed: number): Load {
  const { periodNs, deadlineNs, jitterNs } = task;
  const isDeadline = task.policy === "deadline";
  const neededNs = timeAtSpeedNs(Math.max(task.costNs, task.demandNs[1]), speed);
  // A deadline task's runtime is work, which stretches on a slow CPU; rtmon's budget is time.
  const serverNs = isDeadline ? timeAtSpeedNs(task.costNs, speed) : Infinity;
  const budgetNs = Math.min(serverNs, task.usesRtmon ? task.costNs : Infinity);
  return {
    task,
    cpus,
    costNs: Math.min(neededNs, budgetNs),
    periodNs,
    deadlineNs,
    jitterNs,
    level: isDeadline ? DEADLINE_LEVEL : task.priority,
    overruns: timeAtSpeedNs(task.demandNs[1], speed) > budgetNs,
  };
}

export function areSchedulable(sheet: Sheet, loads: readonly Load[]): boolean {
  return loads.every(({ task }) => sheet.findings.get(task)?.verdict === "schedulable");
}

/** Whether all can arrive at one instant, which is the worst case that the exact tests assume. */
export function canArriveTogether(loads: readonly Load[]): boolean {
  const periodic = loads.filter(({ task }) => task.sporadicNs === 0);
  const lastNs = Math.max(...periodic.map(({ task }) => task.offsetNs));
  return periodic.every(({ task }) => (lastNs - task.offsetNs) % task.periodNs === 0);
}

/** Milliseconds, for the working. */
export function ms(durationNs: number): string {
  return String(toMs(durationNs));
}
