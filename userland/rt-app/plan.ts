// An rt-app workload as the host hands it to the guest, checked, and the log that comes back.
import type { SchedAttr } from "../../kernel/abi/sched.ts";

export interface TimerEvent {
  readonly kind: "timer";
  readonly name: string;
  readonly periodNs: number;
}

/** Whether each thread has a timer of this name to itself. */
export function isOwnTimer(name: string): boolean {
  return name.startsWith("unique");
}

export type NamedEventKind =
  | "lock"
  | "unlock"
  | "signal"
  | "broad"
  | "sem_post"
  | "sem_wait"
  | "barrier"
  | "suspend"
  | "resume"
  | "fork";

export type PlanEvent =
  | { readonly kind: "run" | "runtime" | "sleep"; readonly durationNs: number }
  | { readonly kind: NamedEventKind; readonly name: string }
  | { readonly kind: "wait" | "sync"; readonly name: string; readonly mutex: string }
  | { readonly kind: "yield" | "spin" }
  | TimerEvent;

/** A count of loops. JSON has no Infinity. */
export const FOR_EVER = -1;

export interface PhasePlan {
  readonly loops: number;
  readonly events: readonly PlanEvent[];
  /** Default: the task's. */
  readonly cpus?: readonly number[];
  /**
   * If the phase changes the policy or the priority: for the task's first loop, and for its later
   * ones, which inherit from the last phase.
   */
  readonly attrs?: readonly [first: SchedAttr, later: SchedAttr];
}

export interface TaskPlan {
  readonly name: string;
  readonly instances: number;
  readonly delayNs: number;
  readonly loops: number;
  readonly attr: SchedAttr;
  /** Default: those that the process started with. */
  readonly cpus?: readonly number[];
  readonly phases: readonly PhasePlan[];
  /** Like `Plan.absoluteTimers`, of its threads' own timers. */
  readonly absoluteTimers: readonly string[];
}

export interface Plan {
  readonly tasks: readonly TaskPlan[];
  readonly inheritsPriority: boolean;
  /** The shared timers that keep their grid when a thread is late. */
  readonly absoluteTimers: readonly string[];
  /** If the file or the user gave one. */
  readonly durationNs?: number;
  readonly hasLog: boolean;
  readonly sumsSlack: boolean;
}

export function isEndless({ loops, phases }: TaskPlan): boolean {
  return loops === FOR_EVER || (loops > 0 && phases.some((phase) => phase.loops === FOR_EVER));
}

export function eventsOf({ phases }: TaskPlan): PlanEvent[] {
  return phases.flatMap(({ events }) => events);
}

/** The names that the tasks give in events of this kind. */
export function namesIn(tasks: readonly TaskPlan[], kind: NamedEventKind): Set<string> {
  const events = tasks.flatMap(eventsOf);
  return new Set(events.flatMap((event) => (event.kind === kind ? event.name : [])));
}

/** Each `LogMessage` is written to this stream, as JSON. */
export const LOG_STREAM = 3;

/** One iteration of a phase. */
export interface LogRow {
  startNs: number;
  endNs: number;
  /** Elapsed in run and runtime events. */
  runNs: number;
  /** The CPU time that those used. */
  workNs: number;
  slackNs: number;
  configuredRunNs: number;
  configuredPeriodNs: number;
  wakeLatencyNs: number;
}

/** Says which thread this is, before its first row. `fork` counts the forks of its task. */
export interface LogOpening {
  readonly task: number;
  readonly index: number;
  readonly fork?: number;
}

export type LogMessage = LogOpening | LogRow;
