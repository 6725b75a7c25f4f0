// Reading the events of a phase.
import type { NamedEventKind, PlanEvent } from "../../../userland/rt-app/plan.ts";
import { type Field, quote, type Settings, settingsOf, suggestion } from "./field.ts";

/** What the events of one file share. */
export interface EventContext {
  readonly taskNames: readonly string[];
  readonly absoluteTimers: Set<string>;
}

type EventReader = (field: Field, context: EventContext) => PlanEvent | undefined;

function timed(kind: "run" | "runtime" | "sleep"): EventReader {
  return (field) => ({ kind, durationNs: field.durationNs() });
}

function named(kind: NamedEventKind): EventReader {
  return (field) => ({ kind, name: field.name() });
}

function required(field: Field, settings: Settings, key: string, example: string): Field {
  return settings.get(key) ?? field.fail(`has no "${key}"; write it like ${example}`);
}

function onCondition(kind: "wait" | "sync"): EventReader {
  const example = '{ "ref": "queue", "mutex": "lock" }';
  return (field) => {
    const settings = settingsOf(field.members(`like ${example}`), ["ref", "mutex"]);
    const name = required(field, settings, "ref", example).name();
    return { kind, name, mutex: required(field, settings, "mutex", example).name() };
  };
}

function timer(field: Field, { absoluteTimers }: EventContext): PlanEvent {
  const example = '{ "ref": "unique", "period": 10000 }';
  const settings = settingsOf(field.members(`like ${example}`), ["ref", "period", "mode"]);
  // rt-app's name for a timer without one.
  const name = settings.get("ref")?.name() ?? "unknown";
  if (settings.get("mode")?.oneOf(["relative", "absolute"]) === "absolute")
    absoluteTimers.add(name);
  const periodNs = required(field, settings, "period", example).durationNs();
  return { kind: "timer", name, periodNs };
}

function fork(field: Field, { taskNames }: EventContext): PlanEvent {
  const name = field.name();
  if (taskNames.includes(name)) return { kind: "fork", name };
  field.fail(`there is no task ${quote(name)}${suggestion(name, taskNames) || "; add it"}`);
}

function unmodelled(kind: string): EventReader {
  return (field) => {
    field.warn(`${kind} is not modelled, and takes no time; a "run" can stand for its cost`, kind);
    return undefined;
  };
}

/** A key is the first event that it begins with, so runtime precedes run, and memrun mem. */
const READERS: Readonly<Record<string, EventReader>> = {
  runtime: timed("runtime"),
  run: timed("run"),
  sleep: timed("sleep"),
  timer,
  yield: () => ({ kind: "yield" }),
  fork,
  lock: named("lock"),
  unlock: named("unlock"),
  wait: onCondition("wait"),
  sync: onCondition("sync"),
  signal: named("signal"),
  broad: named("broad"),
  sem_post: named("sem_post"),
  sem_wait: named("sem_wait"),
  barrier: named("barrier"),
  suspend: (field) => ({ kind: "suspend", name: field.isBare ? "" : field.name() }),
  resume: named("resume"),
  memrun: unmodelled("memrun"),
  mem: unmodelled("mem"),
  iorun: unmodelled("iorun"),
};

export const EVENT_NAMES = Object.keys(READERS);

function eventNameOf({ key }: Field): string | undefined {
  return EVENT_NAMES.find((name) => key.startsWith(name));
}

export function isEvent(field: Field): boolean {
  return eventNameOf(field) !== undefined;
}

/** In order, without those that are not modelled. */
export function readEvents(fields: readonly Field[], context: EventContext): PlanEvent[] {
  return fields.flatMap((field) => {
    const name = eventNameOf(field);
    return (name && READERS[name](field, context)) || [];
  });
}

/** Whether a loop with this event lets the clock move, by itself or by waiting for others. */
export function mayTakeTime(event: PlanEvent): boolean {
  if ("durationNs" in event) return event.durationNs > 0;
  if (event.kind === "timer") return event.periodNs > 0;
  return ["wait", "sync", "sem_wait", "barrier", "suspend", "spin"].includes(event.kind);
}
