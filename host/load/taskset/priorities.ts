// Rate-monotonic priorities, for the tasks that give none.
import { MAX_RT_PRIORITY } from "../../../kernel/abi/sched.ts";
import { allowedCpus, clustersOf, hasFixedPriority, type Task, type TaskSet } from "./model.ts";

const LEVELS = Array.from({ length: MAX_RT_PRIORITY }, (_, index) => MAX_RT_PRIORITY - index);

export interface Prioritized {
  readonly taskSet: TaskSet;
  readonly warnings: readonly string[];
}

function runsOf(tasks: readonly Task[], continues: (last: Task, next: Task) => boolean): Task[][] {
  const runs: Task[][] = [];
  tasks.forEach((task, index) => {
    if (index > 0 && continues(tasks[index - 1], task)) runs[runs.length - 1].push(task);
    else runs.push([task]);
  });
  return runs;
}

/**
 * The tasks of each level, most urgent first. While levels suffice, equal periods go in the file's
 * order, as analysis assumes; but `rr` tasks share a level, or they would never take turns.
 */
function rank(tasks: readonly Task[], levelCount: number): Task[][] {
  const sorted = tasks.toSorted((one, other) => one.periodNs - other.periodNs);
  const byPeriod = runsOf(sorted, (last, next) => last.periodNs === next.periodNs);
  const strict = byPeriod.flatMap((equals) => {
    const turnTakers = equals.filter(({ policy }) => policy === "rr");
    return equals.flatMap((task) => {
      if (task.policy !== "rr") return [[task]];
      return task === turnTakers[0] ? [turnTakers] : [];
    });
  });
  if (strict.length <= levelCount) return strict;
  if (byPeriod.length <= levelCount) return byPeriod;
  const boundary = (level: number): number => Math.ceil((level * byPeriod.length) / levelCount);
  return Array.from({ length: levelCount }, (_, level) =>
    byPeriod.slice(boundary(level), boundary(level + 1)).flat(),
  );
}

/** Each rank goes below every given priority whose period is no longer, as far as there is room. */
function assign(rivals: readonly Task[], priorities: Map<Task, number>): void {
  const given = rivals.filter(({ priority }) => priority > 0);
  const unused = LEVELS.filter((level) => !given.some(({ priority }) => priority === level));
  const levels = unused.length > 0 ? unused : LEVELS;
  const ranks = rank(
    rivals.filter(({ priority }) => priority === 0),
    levels.length,
  );
  let index = -1;
  ranks.forEach((tasks, position) => {
    const faster = given.filter(({ periodNs }) => periodNs <= tasks[0].periodNs);
    const ceiling = Math.min(...faster.map(({ priority }) => priority));
    const wanted = Math.max(index + 1, levels.filter((level) => level >= ceiling).length);
    index = Math.min(wanted, levels.length - (ranks.length - position));
    for (const task of tasks) priorities.set(task, levels[index]);
  });
}

function mergesPeriods(rivals: readonly Task[], priorities: Map<Task, number>): boolean {
  const defaulted = rivals.filter((task) => priorities.has(task));
  const periods = new Set(defaulted.map(({ periodNs }) => periodNs));
  return periods.size > new Set(defaulted.map((task) => priorities.get(task))).size;
}

/** Gives a priority to every `fifo` and `rr` task whose priority is 0. */
export function withDefaultPriorities(taskSet: TaskSet): Prioritized {
  const allowed = new Map(allowedCpus(taskSet).map((cpus, index) => [taskSet.tasks[index], cpus]));
  const fixed = taskSet.tasks.filter(hasFixedPriority);
  // Tasks with no CPU in common can use the same levels.
  const clusters =
    fixed.length <= LEVELS.length ? [fixed] : clustersOf(fixed, (task) => allowed.get(task) ?? []);
  const priorities = new Map<Task, number>();
  for (const rivals of clusters) assign(rivals, priorities);
  const warnings: string[] = [];
  if (clusters.some((rivals) => mergesPeriods(rivals, priorities))) {
    warnings.push(
      `there are more periods than the ${MAX_RT_PRIORITY} real-time priorities can tell apart, so neighbouring periods share a level`,
    );
  }
  if (priorities.size > 0 && priorities.size < fixed.length) {
    warnings.push(
      "only some tasks give a priority; the others are placed among them in rate-monotonic order",
    );
  }
  const tasks = taskSet.tasks.map((task) => ({
    ...task,
    priority: priorities.get(task) ?? task.priority,
  }));
  return { taskSet: { ...taskSet, tasks }, warnings };
}
