// From a draft to a task set that a machine can run.
import { RTMON_MAX_MS } from "../../../kernel/abi/rtmon.ts";
import { MAX_TIME_NS } from "../../../machine/limits.ts";
import { formatCpuList } from "../../../userland/lib/cpu-list.ts";
import { formatDuration } from "../../base/duration.ts";
import { plural, quote } from "../../base/text.ts";
import { DEFAULT_CPUS } from "../../run/options.ts";
import { type Draft, fail } from "./draft.ts";
import { meaningOf, SETTING_KEYS, TASK_KEYS } from "./keys.ts";
import {
  allowedCpus,
  createTask,
  hasFixedPriority,
  type Prioritized,
  sharedCpus,
  type Task,
  type TaskSet,
  withDefaultPriorities,
} from "./model.ts";
import {
  FORMAT_VERSION,
  MAX_TASK_COUNT,
  settingsSchema,
  taskSchema,
  type WrittenSettings,
  type WrittenTask,
} from "./schema.ts";
import { CheckedSection } from "./section.ts";

const DEFAULT_DURATION_NS = 10e9;
const MIN_RUNTIME_NS = 1024;
const MAX_DEADLINE_PERIOD_NS = 3600e9;
/** What another code page, or damaged UTF-8, looks like when it is read as Windows-1252. */
const MISREAD_TEXT = /[\x80-\xff]{4}|[ÂÃ][\x80-\xbf]|[ƒ‚].[ƒ‚]/;

/** What the user has chosen outside the file, which overrides it. */
export interface Overrides {
  readonly cpus?: number;
  readonly limitNs?: number;
  readonly speeds?: readonly number[];
  readonly isolated?: readonly number[];
}

type TaskSection = CheckedSection<WrittenTask>;

/** `respell` has made a list of any that it could read. */
function cpusAt(
  section: CheckedSection<unknown>,
  key: string,
  value: unknown,
): number[] | undefined {
  if (value === undefined || Array.isArray(value)) return value;
  section.fail(
    key,
    `${quote(value)} is not a list of CPUs; they go from 0 to 63, and a range goes upwards`,
  );
}

function taskOf(section: TaskSection, index: number): Task {
  const {
    name = `t${index}`,
    C,
    T,
    D = T,
    offset = 0,
    demand = C,
    jitter = 0,
    sporadic = 0,
  } = section.values;
  const { cpus, policy, priority, nice, rtmon } = section.values;
  const [least, most] = Array.isArray(demand) ? demand : [demand, demand];
  return createTask({
    name,
    costNs: section.nanoseconds("C", C, 1),
    periodNs: section.nanoseconds("T", T, 1),
    deadlineNs: section.nanoseconds("D", D, 1),
    offsetNs: section.nanoseconds("offset", offset, 0),
    demandNs: [section.nanoseconds("demand", least, 1), section.nanoseconds("demand", most, 1)],
    jitterNs: section.nanoseconds("jitter", jitter, 0),
    sporadicNs: section.nanoseconds("sporadic", sporadic, 0),
    cpus: cpusAt(section, "cpus", cpus),
    policy,
    priority,
    nice,
    usesRtmon: rtmon,
  });
}

function checkServer(section: TaskSection, { costNs, deadlineNs, periodNs }: Task): void {
  const [cost, deadline, period] = [costNs, deadlineNs, periodNs].map(formatDuration);
  if (costNs > deadlineNs || deadlineNs > periodNs) {
    section.fail(
      "D",
      `the deadline policy needs C <= D <= T, but they are ${cost}, ${deadline} and ${period}`,
    );
  }
  if (costNs < MIN_RUNTIME_NS) {
    section.fail(
      "C",
      `the deadline policy needs a C of at least ${MIN_RUNTIME_NS} ns, not ${cost}`,
    );
  }
  if (periodNs > MAX_DEADLINE_PERIOD_NS) {
    section.fail("T", `the deadline policy takes a T of at most an hour, not ${period}`);
  }
}

function checkRtmon(section: TaskSection, { costNs, periodNs, jitterNs, sporadicNs }: Task): void {
  if (
    costNs % 1e6 !== 0 ||
    periodNs % 1e6 !== 0 ||
    costNs > periodNs ||
    periodNs > RTMON_MAX_MS * 1e6
  ) {
    section.fail(
      "rtmon",
      `set_rtmon takes whole milliseconds with 1 <= C <= T <= ${RTMON_MAX_MS}, not ${formatDuration(costNs)} and ${formatDuration(periodNs)}; put a finer execution time in demand`,
    );
  }
  if (jitterNs + sporadicNs > 0) {
    section.fail(
      "rtmon",
      "rtmon's timer releases the jobs, so remove jitter and sporadic, or rtmon",
    );
  }
}

function checkTask(section: TaskSection, task: Task, cpuCount: number): void {
  const { policy, demandNs, cpus } = task;
  if (demandNs[0] > demandNs[1])
    section.fail("demand", "demand goes from the least to the most; swap them");
  if (task.priority !== 0 && !hasFixedPriority(task)) {
    section.fail(
      "priority",
      `priority goes with the policies fifo and rr, not ${policy}; remove it`,
    );
  }
  if (task.nice !== 0 && policy !== "other" && policy !== "batch") {
    section.fail(
      "nice",
      `nice goes with the policies other and batch, not ${policy}; remove it, or set the policy`,
    );
  }
  if (policy === "deadline") checkServer(section, task);
  if (task.usesRtmon) checkRtmon(section, task);
  const highest = cpus?.at(-1) ?? 0;
  if (highest >= cpuCount) {
    section.fail(
      "cpus",
      `there is no CPU ${highest} on a machine of ${plural(cpuCount, "CPU")}, as they count from 0; choose another, or give --cpus ${highest + 1}`,
    );
  }
}

/** Returns the warnings. */
function checkPartitions(sections: readonly TaskSection[], taskSet: TaskSet): string[] {
  const owners: Task[] = [];
  const warnings = new Set<string>();
  const sharedCount = sharedCpus(taskSet).length;
  allowedCpus(taskSet).forEach((cpus, index) => {
    const task = taskSet.tasks[index];
    if (task.policy !== "deadline") return;
    if (cpus.length === 0) {
      sections[index].fail(
        "cpus",
        "the pinned deadline tasks leave no CPU for this one; pin it too, or add a CPU",
      );
    }
    if (!task.cpus && cpus.length < sharedCount) {
      warnings.add(
        `deadline tasks that are not pinned get the CPUs that the pinned ones leave: ${formatCpuList(cpus)}`,
      );
    }
    for (const cpu of task.cpus ?? []) {
      owners[cpu] ??= task;
      const { name, cpus: taken = [] } = owners[cpu];
      if (taken.length === cpus.length && taken.every((member, at) => member === cpus[at]))
        continue;
      sections[index].fail(
        "cpus",
        `its CPUs (${formatCpuList(cpus)}) overlap those of ${quote(name)} (${formatCpuList(taken)}); deadline tasks live in partitions, so give them the same CPUs or none in common`,
      );
    }
  });
  return [...warnings];
}

function machineOf(
  section: CheckedSection<WrittenSettings>,
  overrides: Overrides,
): Pick<TaskSet, "cpus" | "speeds" | "isolated"> {
  const { values } = section;
  const speeds = overrides.speeds ?? values.speeds ?? [];
  const isolated = overrides.isolated ?? cpusAt(section, "isolated", values.isolated) ?? [];
  const cpus = overrides.cpus ?? values.cpus ?? DEFAULT_CPUS;
  const machine = `a machine of ${plural(cpus, "CPU")}`;
  if (speeds.length > cpus) {
    section.fail(
      "speeds",
      `there are ${speeds.length} speeds for ${machine}; give one for each CPU`,
    );
  }
  if (isolated.some((cpu) => cpu >= cpus) || new Set(isolated).size === cpus) {
    section.fail(
      "isolated",
      `cannot isolate CPUs ${formatCpuList(isolated)} of ${machine}; they count from 0, and one must be left`,
    );
  }
  return { cpus, speeds, isolated };
}

/** Long enough for two periods of every task. */
function defaultDurationNs(tasks: readonly Task[]): number {
  const endsNs = tasks.map(({ offsetNs, periodNs }) => offsetNs + 2 * periodNs);
  return Math.min(Math.max(DEFAULT_DURATION_NS, ...endsNs), MAX_TIME_NS);
}

/** Before anything else, since a newer format may have keys that this one lacks. */
function checkVersion({ settings }: Draft): void {
  for (const { key, value, place } of settings.fields) {
    const isNewer = typeof value !== "object" && Number(value) > FORMAT_VERSION;
    if (!isNewer || meaningOf(key, SETTING_KEYS)?.key !== "version") continue;
    fail(
      place,
      `this task set has version ${value}, but this rtemu reads version ${FORMAT_VERSION}; update rtemu`,
    );
  }
}

function warningsOnNames(tasks: readonly Task[]): string[] {
  const names = tasks.map(({ name }) => name).sort();
  const repeated = names.find((name, index) => name === names[index + 1]);
  const garbled = names.find((name) => MISREAD_TEXT.test(name));
  return [
    repeated && `several tasks are named ${quote(repeated)}; only their pids tell them apart`,
    garbled && `the name ${quote(garbled)} looks garbled; save the file as UTF-8`,
  ].filter((warning) => warning !== undefined);
}

/** Throws an `InputError` that names the place, the cause and the fix. */
export async function resolveDraft(draft: Draft, overrides: Overrides): Promise<Prioritized> {
  checkVersion(draft);
  const settings = await CheckedSection.of(draft.settings, settingsSchema, SETTING_KEYS);
  const count = draft.tasks.length;
  if (count === 0)
    fail(draft.settings.place, "there are no tasks; give at least one, with its C and T");
  if (count > MAX_TASK_COUNT)
    fail(draft.settings.place, `there are ${count} tasks; the limit is ${MAX_TASK_COUNT}`);
  const machine = machineOf(settings, overrides);
  const sections: TaskSection[] = [];
  const tasks: Task[] = [];
  for (const written of draft.tasks) {
    const section = await CheckedSection.of(written, taskSchema, TASK_KEYS);
    const task = taskOf(section, tasks.length);
    checkTask(section, task, machine.cpus);
    sections.push(section);
    tasks.push(task);
  }
  const { duration, sysctl: sysctls = {} } = settings.values;
  const fileNs =
    duration === undefined
      ? defaultDurationNs(tasks)
      : settings.nanoseconds("duration", duration, 1);
  const written = { ...machine, durationNs: overrides.limitNs ?? fileNs, sysctls, tasks };
  const warnings = [
    ...(draft.warnings ?? []),
    ...checkPartitions(sections, written),
    ...warningsOnNames(tasks),
  ];
  const prioritized = withDefaultPriorities(written);
  return { taskSet: prioritized.taskSet, warnings: [...warnings, ...prioritized.warnings] };
}
