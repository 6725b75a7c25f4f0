// From one row's parameters to a placed task set and the analysis's verdict on it. It needs no
// library, as workers do this.
import type { BootConfig } from "../../../kernel/interface/config.ts";
import { analyze } from "../../analysis/analyze.ts";
import { type Fit, partition } from "../../analysis/partition.ts";
import { createTask, type TaskSet, withDefaultPriorities } from "../../load/taskset/model.ts";
import { type GeneratedTask, generateTasks, type Recipe } from "./generate.ts";

export const POLICIES = ["rm", "dm", "edf"] as const;
export const PLACEMENTS = ["global", "first-fit", "best-fit", "worst-fit"] as const;
/** The default duration, where the hyperperiod is longer. */
const LONGEST_PERIODS = 10;

export interface TaskSetSpec extends Recipe {
  readonly cpus: number;
  readonly policy: (typeof POLICIES)[number];
  readonly placement: (typeof PLACEMENTS)[number];
  /** By sysctl. The analysis allows for these, and for no other sysctl. */
  readonly overheads: BootConfig["sysctls"];
  readonly sysctls: BootConfig["sysctls"];
  readonly durationNs: number | null;
}

export interface PreparedTaskSet {
  readonly taskSet: TaskSet;
  readonly verdict: "schedulable" | "unschedulable" | "unknown" | "no-partition";
}

function greatestCommonDivisor(one: number, other: number): number {
  return other === 0 ? one : greatestCommonDivisor(other, one % other);
}

/** One nanosecond more than the hyperperiod, so that a deadline at its very end is judged. */
function defaultDurationNs(tasks: readonly GeneratedTask[]): number {
  const mostNs = LONGEST_PERIODS * Math.max(...tasks.map(({ periodNs }) => periodNs));
  let hyperperiodNs = 1;
  for (const { periodNs } of tasks) {
    hyperperiodNs *= periodNs / greatestCommonDivisor(hyperperiodNs, periodNs);
    if (hyperperiodNs >= mostNs) return mostNs;
  }
  return hyperperiodNs + 1;
}

/** The usual accounting: a job pays for its release, its switch in, and its victim's switch back. */
function overheadPerJobNs({ overheads, cpus, placement }: TaskSetSpec): number {
  const of = (name: string): number => overheads[`overhead.${name}_ns`] ?? 0;
  const movingNs = placement === "global" && cpus > 1 ? of("ipi") + 2 * of("migration") : 0;
  return of("interrupt") + 2 * of("context_switch") + movingNs;
}

function withPriorities(taskSet: TaskSet, policy: TaskSetSpec["policy"]): TaskSet {
  if (policy === "edf") return taskSet;
  const keyed = taskSet.tasks.map((task) =>
    policy === "dm" ? { ...task, periodNs: task.deadlineNs } : task,
  );
  const ranked = withDefaultPriorities({ ...taskSet, tasks: keyed }).taskSet.tasks;
  const tasks = taskSet.tasks.map((task, index) => ({ ...task, priority: ranked[index].priority }));
  return { ...taskSet, tasks };
}

/**
 * The kernel charges an overhead to whichever task is running. So that this does not throttle a
 * deadline task, which plain EDF would not, its runtime is the whole of its deadline.
 */
function withoutBudgets(taskSet: TaskSet): TaskSet {
  return {
    ...taskSet,
    tasks: taskSet.tasks.map((task) => ({ ...task, costNs: task.deadlineNs })),
    sysctls: { "kernel.sched_partition_admission": 0, ...taskSet.sysctls },
  };
}

export function prepareTaskSet(spec: TaskSetSpec): PreparedTaskSet {
  const { cpus, policy, placement, sysctls } = spec;
  const generated = generateTasks(spec);
  const overheadNs = overheadPerJobNs(spec);
  const tasks = generated.map((task, index) =>
    createTask({
      ...task,
      name: `t${index + 1}`,
      costNs: task.costNs + overheadNs,
      demandNs: [task.costNs, task.costNs],
      policy: policy === "edf" ? "deadline" : "fifo",
    }),
  );
  const durationNs = spec.durationNs ?? defaultDurationNs(generated);
  const free = withPriorities(
    { cpus, durationNs, speeds: [], isolated: [], sysctls, tasks },
    policy,
  );
  const { taskSet, unplaced } =
    placement === "global"
      ? { taskSet: free, unplaced: [] }
      : partition(free, placement.replace("-fit", "") as Fit);
  const charged = { ...taskSet, sysctls: { ...sysctls, ...spec.overheads } };
  return {
    taskSet: policy === "edf" && overheadNs > 0 ? withoutBudgets(charged) : charged,
    verdict: unplaced.length > 0 ? "no-partition" : analyze(taskSet, false).verdict,
  };
}
