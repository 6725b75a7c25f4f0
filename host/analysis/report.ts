// An analysis beside a simulation, as `rtemu analyze --json` prints it.
import { FIRST_PID } from "../../kernel/interface/config.ts";
import { toMs } from "../base/duration.ts";
import { allowedCpus, hasFixedPriority, type TaskSet } from "../load/taskset/model.ts";
import type { RunResult } from "../run/results.ts";
import type { Analysis, ClusterAnalysis } from "./analyze.ts";
import type { Test, Verdict } from "./model.ts";
import type { Fit, Partitioning } from "./partition.ts";

export interface TaskReport {
  readonly name: string;
  readonly costMs: number;
  readonly periodMs: number;
  readonly deadlineMs: number;
  readonly cpus: readonly number[];
  readonly policy: string;
  readonly priority: number | null;
  /** Unschedulable also if it missed a deadline in the simulation, or was refused. */
  readonly verdict: Verdict;
  readonly boundMs: number | null;
  readonly iterationsMs: readonly number[];
  /** The longest response of a finished job. */
  readonly simulatedMs: number | null;
  readonly misses: number | null;
}

export interface ClusterReport extends Pick<ClusterAnalysis, "cpus" | "verdict" | "notes"> {
  readonly tasks: readonly string[];
  readonly tests: readonly (Pick<Test, "name" | "kind"> & { passed: boolean; working: string[] })[];
}

export interface Report {
  /** Of this format. */
  readonly version: 1;
  readonly verdict: Verdict;
  readonly cpus: number;
  /** The sum of C/T, at speed 1. */
  readonly utilisation: number;
  readonly partition: { readonly fit: Fit; readonly unplaced: readonly string[] } | null;
  readonly simulation: Pick<RunResult, "durationMs" | "seed" | "failures"> | null;
  /** Their verdicts are those of analysis alone. */
  readonly clusters: readonly ClusterReport[];
  readonly tasks: readonly TaskReport[];
}

function clusterReportOf({ cpus, tasks, verdict, tests, notes }: ClusterAnalysis): ClusterReport {
  return {
    cpus,
    tasks: tasks.map(({ name }) => name),
    verdict,
    tests: tests.map(({ name, kind, isPassed, explain }) => ({
      name,
      kind,
      passed: isPassed,
      working: explain(),
    })),
    notes,
  };
}

function taskReportsOf(
  taskSet: TaskSet,
  { findings }: Analysis,
  run: RunResult | undefined,
): TaskReport[] {
  const allowed = allowedCpus(taskSet);
  const results = new Map(run?.tasks.map((result) => [result.pid - FIRST_PID, result]));
  return taskSet.tasks.map((task, index) => {
    const { verdict, boundNs, iterationsNs = [] } = findings[index];
    const result = results.get(index);
    return {
      name: task.name,
      costMs: toMs(task.costNs),
      periodMs: toMs(task.periodNs),
      deadlineMs: toMs(task.deadlineNs),
      cpus: allowed[index],
      policy: task.policy,
      priority: hasFixedPriority(task) ? task.priority : null,
      verdict: result?.misses || result?.exitStatus ? "unschedulable" : verdict,
      boundMs: boundNs === undefined ? null : toMs(boundNs),
      iterationsMs: iterationsNs.map(toMs),
      simulatedMs: result?.responseMs?.max ?? null,
      misses: result?.misses ?? null,
    };
  });
}

export function reportOf(
  taskSet: TaskSet,
  analysis: Analysis,
  run?: RunResult,
  pinned?: Partitioning,
): Report {
  const tasks = taskReportsOf(taskSet, analysis, run);
  const utilisation = taskSet.tasks.reduce(
    (sum, { costNs, periodNs }) => sum + costNs / periodNs,
    0,
  );
  return {
    version: 1,
    verdict: tasks.some(({ verdict }) => verdict === "unschedulable")
      ? "unschedulable"
      : analysis.verdict,
    cpus: taskSet.cpus,
    utilisation: Number(utilisation.toPrecision(12)),
    partition: pinned ? { fit: pinned.fit, unplaced: pinned.unplaced } : null,
    simulation: run ? { durationMs: run.durationMs, seed: run.seed, failures: run.failures } : null,
    clusters: analysis.clusters.map(clusterReportOf),
    tasks,
  };
}
