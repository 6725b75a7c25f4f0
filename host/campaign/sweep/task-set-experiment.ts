// A sweep over generated task sets.
import { formatDuration } from "../../base/duration.ts";
import { plural } from "../../base/text.ts";
import type { Sources } from "../../load/program/sources.ts";
import { workloadOf } from "../../load/taskset/workload.ts";
import { loadContextOf } from "../../load/workload.ts";
import { MIN_COST_NS } from "./generate.ts";
import { type Complain, MAX_TASKS, type TaskSetSweepInput } from "./schema.ts";
import {
  type Axis,
  axesOf,
  type Cells,
  checkedGrid,
  type Experiment,
  machineAxesOf,
  msToNs,
  overheadsAt,
  pointAt,
  pointCount,
  sysctlsAt,
} from "./sweep.ts";
import { prepareTaskSet, type TaskSetSpec } from "./task-set-spec.ts";

const DEFAULT_TASKS_PER_CPU = 5;
const DEFAULT_STEPS_IN_MIN_PERIOD = 10;
const PERIOD_LIMITS_NS = [10e3, 3600e9];

const RESULT_COLUMNS = [
  "actual_utilisation",
  "verdict",
  "analysis",
  "simulation",
  "duration_ms",
  "jobs",
  "misses",
  "preemptions",
  "migrations",
  "max_response_ratio",
  "failure",
];

function axesOfInput(input: TaskSetSweepInput): Axis[] {
  const { cpus, tasks, generator, periods, deadlines, policy, placement, utilisation } = input;
  return [
    ...axesOf({
      cpus,
      tasks,
      tasks_per_cpu: tasks ? undefined : (input.tasksPerCpu ?? [DEFAULT_TASKS_PER_CPU]),
      max_task_utilisation: input.maxTaskUtilisation,
      heavy_task: input.heavyTask,
      generator,
      periods,
      deadlines,
    }),
    ...machineAxesOf(input),
    ...axesOf({ policy, placement, utilisation, utilisation_per_cpu: input.utilisationPerCpu }),
  ];
}

type Timing = Pick<TaskSetSpec, "minPeriodNs" | "maxPeriodNs" | "periodStepNs" | "durationNs">;

function timingOf({ minPeriod, maxPeriod, periodStep, duration }: TaskSetSweepInput): Timing {
  return {
    minPeriodNs: msToNs(minPeriod),
    maxPeriodNs: msToNs(maxPeriod),
    periodStepNs: msToNs(periodStep ?? minPeriod / DEFAULT_STEPS_IN_MIN_PERIOD),
    durationNs: duration === undefined ? null : msToNs(duration),
  };
}

function taskSetSpecOf(input: TaskSetSweepInput, parameters: Cells): TaskSetSpec {
  const cpus = Number(parameters.cpus);
  const total = (column: string): number =>
    Number(parameters[column] ?? (cpus * Number(parameters[`${column}_per_cpu`])).toPrecision(14));
  const { seed, generator, periods, deadlines, policy, placement } = parameters;
  const chosen = { seed, generator, periods, deadlines, policy, placement };
  return {
    ...(chosen as Pick<TaskSetSpec, keyof typeof chosen>),
    ...timingOf(input),
    cpus,
    tasks: total("tasks"),
    utilisation: total("utilisation"),
    maxTaskUtilisation: Number(parameters.max_task_utilisation ?? 1),
    heavyTask: Number(parameters.heavy_task ?? 0),
    overheads: overheadsAt(parameters),
    sysctls: sysctlsAt(input, parameters),
  };
}

function checkKeys(input: TaskSetSweepInput, complain: Complain): void {
  for (const key of ["utilisation", "tasks"] as const) {
    if (input[key] && input[`${key}PerCpu`]) complain([key], `give this or ${key}PerCpu, not both`);
  }
  if (!input.utilisation && !input.utilisationPerCpu) {
    complain([], "give a utilisation to generate task sets for, or a workload to run");
  }
  const { minPeriodNs, maxPeriodNs } = timingOf(input);
  const [leastNs, mostNs] = PERIOD_LIMITS_NS;
  if (minPeriodNs < leastNs) complain(["minPeriod"], "the least is 10us");
  if (maxPeriodNs > mostNs) complain(["maxPeriod"], "the most is 1h");
  if (minPeriodNs > maxPeriodNs) {
    const periods = `${formatDuration(minPeriodNs)} to ${formatDuration(maxPeriodNs)}`;
    complain(["minPeriod"], `there are no periods from ${periods}; set minPeriod and maxPeriod`);
  }
}

/** Why no task set fits the spec, if none does. */
function obstacleTo(spec: TaskSetSpec): string | undefined {
  const { utilisation, heavyTask, maxTaskUtilisation, minPeriodNs } = spec;
  const count = spec.tasks - (heavyTask > 0 ? 1 : 0);
  const rest = Number((utilisation - heavyTask).toPrecision(12));
  const tasks = plural(count, heavyTask > 0 ? "light task" : "task");
  if (count === 0) return "heavyTask needs at least 2 tasks";
  if (rest <= 0) return `${utilisation} leaves nothing beside the heavy task's ${heavyTask}`;
  if (rest > count * maxTaskUtilisation * (1 + 1e-12)) {
    return `${tasks} of at most ${maxTaskUtilisation} each cannot add up to ${rest}; give more tasks or less utilisation, as a fraction and not a percentage`;
  }
  if (rest * minPeriodNs < 2 * MIN_COST_NS * count) {
    return `${rest} is too little for ${tasks}, as each needs about 1 us a period; raise it or minPeriod`;
  }
  return undefined;
}

export function taskSetExperiment(
  input: TaskSetSweepInput,
  sources: Sources,
  complain: Complain,
): Experiment {
  checkKeys(input, complain);
  const grid = checkedGrid(axesOfInput(input), input.seeds, complain);
  for (let index = 0; index < pointCount(grid.axes); index++) {
    const spec = taskSetSpecOf(input, pointAt(grid.axes, index));
    if (spec.tasks > MAX_TASKS) {
      complain(["tasksPerCpu"], `that makes ${spec.tasks} tasks; the limit is ${MAX_TASKS}`);
    }
    const obstacle = obstacleTo(spec);
    if (obstacle) complain([input.utilisation ? "utilisation" : "utilisationPerCpu"], obstacle);
  }
  const taskSetOf = (parameters: Cells): ReturnType<typeof prepareTaskSet> =>
    prepareTaskSet(taskSetSpecOf(input, parameters));
  return {
    grid,
    settings: timingOf(input),
    task: "sweepTaskSets",
    specOf: async (parameters) => taskSetSpecOf(input, parameters),
    taskSetOf: (parameters) => taskSetOf(parameters).taskSet,
    async load(parameters) {
      const { taskSet, verdict } = taskSetOf(parameters);
      const options = { seed: Number(parameters.seed), engine: "inline" } as const;
      const unplaced = `${parameters.placement} finds no room for every task, so the sweep does not simulate this set; here the rest go on the emptiest CPUs`;
      const warnings = verdict === "no-partition" ? [unplaced] : [];
      const workload = { ...workloadOf(taskSet), warnings };
      return { workload, context: loadContextOf(options, sources), options };
    },
    resultColumns: RESULT_COLUMNS,
    xColumn: input.utilisation ? "utilisation" : "utilisation_per_cpu",
    measures: ["analysis", "simulation"].map((column) => ({ column, isShare: true })),
    yLabel: "schedulable task sets",
  };
}
