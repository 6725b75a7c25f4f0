// Reading a task and its phases.
import { Policy, type SchedAttr } from "../../../kernel/abi/sched.ts";
import { FOR_EVER, type PhasePlan, type TaskPlan } from "../../../userland/rt-app/plan.ts";
import { EVENT_NAMES, type EventContext, isEvent, mayTakeTime, readEvents } from "./events.ts";
import { type Field, MAX_NAME_LENGTH, quote, type Settings, settingsOf } from "./field.ts";
import { ATTR_KEYS, type MachineNeeds, readAttr } from "./scheduling.ts";

export const MAX_THREADS = 4096;
const MAX_LOOPS = 2 ** 31 - 1;

const UNMODELLED_KEYS = ["taskgroup", "util_min", "util_max", "nodes_membind"];
const PHASE_KEYS = ["loop", "cpus", ...ATTR_KEYS, ...UNMODELLED_KEYS];
const TASK_ONLY_KEYS = ["instance", "delay", "phases"];
const TASK_KEYS = [...PHASE_KEYS, ...TASK_ONLY_KEYS, "period", "deadline"];

/** The keys of the format before events, and what replaced each. */
const OLD_KEYS = new Map([
  ["exec", '"run" for the work, and "timer": { "ref": "unique", "period": ... } for the period'],
  ["lock_order", '"lock" and "unlock" events round a "run"'],
]);

export interface TaskContext extends EventContext {
  readonly defaultPolicy: number;
  readonly machine: MachineNeeds;
}

/** A task or a phase, with its keys sorted out. */
interface Section {
  readonly field: Field;
  readonly events: readonly Field[];
  readonly settings: Settings;
}

function readSection(field: Field, keys: readonly string[]): Section {
  const members = field.members();
  for (const member of members) {
    const replacement = OLD_KEYS.get(member.key);
    if (replacement)
      member.fail(`is of rt-app's old format, which it no longer reads; write ${replacement}`);
  }
  const others = members.filter((member) => !isEvent(member));
  const settings = settingsOf(others, keys, EVENT_NAMES);
  for (const key of UNMODELLED_KEYS)
    settings.get(key)?.warn(`${key} is not modelled, and has no effect`);
  return { field, events: members.filter(isEvent), settings };
}

function requireEvents({ field, events }: Section, isPhase: boolean): void {
  if (events.length > 0) return;
  const keys = field.members().map(({ key }) => key);
  const has = keys.length > 0 ? `, only ${keys.slice(0, 8).map(quote).join(", ")}` : "";
  const fix =
    isPhase && keys.includes("delay")
      ? 'move "delay" to the task, or write "sleep" to pause here'
      : 'add one, such as "run": 1000';
  field.fail(`has no event${has}; ${fix}`);
}

function phaseSections(task: Section): Section[] {
  const phases = task.settings.get("phases");
  if (!phases) {
    requireEvents(task, false);
    const loop = task.settings.get("loop");
    return [{ ...task, settings: new Map(loop ? [["loop", loop]] : []) }];
  }
  for (const event of task.events) {
    if (event.key !== "runtime") event.warn('is ignored beside "phases"; move it into a phase');
  }
  const sections = phases.namedMembers("phase").map((phase) => readSection(phase, PHASE_KEYS));
  if (sections.length === 0) phases.fail('is empty; add a phase, such as "work": { "run": 1000 }');
  for (const section of sections) requireEvents(section, true);
  return sections;
}

/** On a task, runtime, period and deadline are older names for the dl- keys. */
function readTaskAttr({ field, events, settings }: Section, defaultPolicy: number): SchedAttr {
  const isDeadline = settings.has("policy")
    ? settings.get("policy")?.name() === "SCHED_DEADLINE"
    : defaultPolicy === Policy.SCHED_DEADLINE;
  const merged = new Map(settings);
  const runtime = isDeadline ? events.findLast(({ key }) => key === "runtime") : undefined;
  for (const old of [runtime, settings.get("period"), settings.get("deadline")]) {
    if (!old) continue;
    if (!isDeadline) old.warn('has no effect except under SCHED_DEADLINE; see "timer"');
    else if (!merged.has(`dl-${old.key}`)) merged.set(`dl-${old.key}`, old);
  }
  return readAttr(field, merged, { policy: defaultPolicy });
}

/** What is in force in each phase of one loop of the task. */
function attrsInForce(sections: readonly Section[], initial: SchedAttr): SchedAttr[] {
  let attr = initial;
  return sections.map(({ field, settings }) => {
    attr = readAttr(field, settings, attr);
    return attr;
  });
}

function readLoops({ settings }: Section): number | undefined {
  return settings.get("loop")?.integer(FOR_EVER, MAX_LOOPS);
}

function readPhases(
  sections: readonly Section[],
  task: Omit<TaskPlan, "phases">,
  context: TaskContext,
): PhasePlan[] {
  const first = attrsInForce(sections, task.attr);
  const later = task.loops === 1 ? first : attrsInForce(sections, first[first.length - 1]);
  return sections.map((section, index) => {
    const { field, settings } = section;
    const cpus = context.machine.readCpus(settings.get("cpus"));
    const attrs = [first[index], later[index]] as const;
    if (attrs.some(({ policy }) => policy === Policy.SCHED_DEADLINE))
      context.machine.reserve(field, cpus ?? task.cpus);
    return {
      loops: (readLoops(section) ?? 1) || FOR_EVER,
      events: readEvents(section.events, context),
      cpus,
      attrs: ATTR_KEYS.some((key) => settings.has(key)) ? attrs : undefined,
    };
  });
}

/** On Linux an endless loop of events that take no time here keeps a CPU busy. */
function boundInstants(field: Field, phases: readonly PhasePlan[]): PhasePlan[] {
  const events = phases.flatMap((phase) => phase.events);
  if (events.some(mayTakeTime)) return [...phases];
  if (events.some((event) => !("durationNs" in event) && event.kind !== "timer")) {
    field.fail('loops for ever, but none of its events takes time; add a "run" or a "sleep"');
  }
  field.warn("loops for ever over events that take no time here, so it just spins", field.key);
  return phases.map((phase) => ({ ...phase, events: [{ kind: "spin" }] }));
}

export function readTask(field: Field, context: TaskContext): TaskPlan {
  if (field.key.length > MAX_NAME_LENGTH)
    field.fail(`the name is over the limit of ${MAX_NAME_LENGTH} characters; shorten it`);
  const section = readSection(field, TASK_KEYS);
  const { settings } = section;
  const sections = phaseSections(section);
  // Without phases, "loop" is that of the only phase.
  const isLoopOfPhase = settings.has("loop") && !settings.has("phases");
  const task = {
    name: field.key,
    instances: settings.get("instance")?.integer(0, MAX_THREADS) ?? 1,
    delayNs: settings.get("delay")?.durationNs() ?? 0,
    loops: isLoopOfPhase ? 1 : (readLoops(section) ?? FOR_EVER),
    attr: readTaskAttr(section, context.defaultPolicy),
    cpus: context.machine.readCpus(settings.get("cpus")),
  };
  const phases = readPhases(sections, task, context).flatMap((phase, index) =>
    phase.loops === FOR_EVER ? boundInstants(sections[index].field, [phase]) : phase,
  );
  return { ...task, phases: task.loops === FOR_EVER ? boundInstants(field, phases) : phases };
}
