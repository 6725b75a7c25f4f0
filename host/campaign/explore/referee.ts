// Judging one schedule, in the same way on a worker and in a replay.
import { type BootConfig, FIRST_PID, type Shutdown } from "../../../kernel/interface/config.ts";
import {
  Event,
  type Failure,
  type Note,
  SyncEvent,
  type TaskStats,
} from "../../../kernel/interface/events.ts";
import type { LogRecord } from "../../../machine/log-reader.ts";
import { mix } from "../../../machine/random.ts";
import type { Observer } from "../../run/observer.ts";
import type { Ignorable, Verdict } from "./settings.ts";

const VERDICTS_BY_KIND: Readonly<Record<string, Verdict>> = {
  deadlock: "deadlock",
  race: "race",
  "deadline-miss": "deadline-miss",
  "step-limit": "step-limit",
  runaway: "step-limit",
};

/** What a task's start and end cost the host, in steps. */
const TASK_EFFORT = 10;

export function verdictOf(failure: Pick<Failure, "kind"> | undefined): Verdict {
  return failure ? (VERDICTS_BY_KIND[failure.kind] ?? "assertion") : "pass";
}

export class Referee implements Observer {
  readonly events = [Event.Step, Event.JobMiss, SyncEvent.Access];
  /** The first that counts. If it has no message, the run's results have one. */
  failure: Failure | undefined;
  /** A hash of the steps, their times, and the values seen. Source lines are left out. */
  trail = 0;
  steps = 0;
  /** Roughly what the run has cost the host, in steps. Unlike its time, it is repeatable. */
  effort = 0;
  readonly #config: BootConfig;
  readonly #ignored: readonly string[];
  #firstToFail = 0;

  constructor(config: BootConfig, ignored: readonly Ignorable[]) {
    this.#config = config;
    this.#ignored = ignored;
  }

  onRecord({ type, timeNs, pid, a, d }: LogRecord): void {
    this.trail = mix(mix(timeNs, this.trail + pid), Number.isInteger(d) ? d : d * 2 ** 20);
    if (type === Event.JobMiss) this.fail({ kind: "deadline-miss", pid: a, message: "" });
    if (type !== Event.Step) return;
    this.steps++;
    this.effort++;
  }

  onNote(note: Note): void {
    if (note.kind === "failure") this.fail(note.failure);
    else if (note.kind === "stats") this.#onStats(note.stats);
  }

  #onStats({ pid, cpuNs, jobs, preemptions, exitStatus }: TaskStats): void {
    this.trail = mix(cpuNs, this.trail + jobs);
    this.effort += TASK_EFFORT + jobs + preemptions;
    const isOtherBooted = pid > FIRST_PID && pid < FIRST_PID + this.#config.processes.length;
    if (isOtherBooted && exitStatus) this.#firstToFail ||= pid;
  }

  fail(failure: Failure): void {
    if (!this.#ignored.includes(failure.kind)) this.failure ??= failure;
  }

  finish({ reason, mainStatus }: Shutdown): void {
    const failedPid = mainStatus ? FIRST_PID : this.#firstToFail;
    if (reason === "blocked") this.fail({ kind: "deadlock", pid: 0, message: "" });
    if (failedPid) this.fail({ kind: "exit-status", pid: failedPid, message: "" });
  }
}
