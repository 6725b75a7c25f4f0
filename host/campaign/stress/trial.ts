// Watches one seed's run with every check on, and judges it. It needs nothing of Node.
import type { BootConfig, Shutdown } from "../../../kernel/interface/config.ts";
import { Event, type Failure, type Note } from "../../../kernel/interface/events.ts";
import type { LogRecord } from "../../../machine/log-reader.ts";
import { COUNTS_STREAM } from "../../../userland/stress/plan.ts";
import { toMs } from "../../base/duration.ts";
import { Checker } from "../../check/checker.ts";
import type { Observer } from "../../run/observer.ts";
import { addSample } from "./histogram.ts";
import { addCounts, emptyTally, type Tally } from "./tally.ts";

export class Trial implements Observer {
  readonly events = [Event.Output, Event.TimerStart, Event.TimerExpire];
  readonly observers: readonly Observer[];
  readonly #config: BootConfig;
  readonly #checker: Checker;
  readonly #onViolation: () => void;
  readonly #tally = emptyTally();
  /** By timer: when it became due. */
  readonly #dueNs = new Map<number, number>();

  constructor(config: BootConfig, onViolation = (): void => {}) {
    this.#config = config;
    this.#onViolation = onViolation;
    this.#checker = new Checker(config, (failure, timeNs) => this.#violate(failure, timeNs));
    this.observers = [this.#checker, this];
  }

  #violate({ kind, message }: Failure, timeNs: number): void {
    if (this.#tally.violation) return;
    const history = kind === "invariant" ? [] : this.#checker.history.lines();
    const { seed } = this.#config;
    this.#tally.violation = {
      seed,
      kind,
      timeMs: toMs(timeNs),
      message: [message, ...history].join("\n  "),
      dump: [],
    };
    this.#onViolation();
  }

  onRecord({ type, timeNs, a, c, text }: LogRecord): void {
    if (type === Event.TimerStart) this.#dueNs.set(a, Math.max(c, timeNs));
    else if (type === Event.TimerExpire)
      addSample(this.#tally.timerLatency, timeNs - (this.#dueNs.get(a) ?? timeNs));
    else if (a === COUNTS_STREAM) addCounts(this.#tally.operations, JSON.parse(text));
  }

  onNote(note: Note, { timeNs }: LogRecord): void {
    if (note.kind === "failure") this.#violate(note.failure, timeNs);
  }

  /** Call once the observers have finished. A user's endless workload need not have ended. */
  judge({ reason, durationNs, audit, dump }: Shutdown, mayBeEndless: boolean): Tally {
    const tally = this.#tally;
    if (reason === "blocked" || reason === "deadlock" || (reason === "limit" && !mayBeEndless)) {
      this.#violate(
        { kind: "stuck", pid: 0, message: "tasks are left that never finish in the quiet phase" },
        durationNs,
      );
    }
    if (reason === "finished" && audit && audit.leaks.length > 0) {
      this.#violate(
        { kind: "leak", pid: 0, message: `every task has exited, but ${audit.leaks.join("; ")}` },
        durationNs,
      );
    }
    for (const { name, acquisitions, contentions } of audit?.locks ?? []) {
      if (acquisitions === 0) continue;
      addCounts(tally.acquisitions, { [name.split("/")[0]]: acquisitions });
      addCounts(tally.contentions, { [name.split("/")[0]]: contentions });
    }
    return { ...tally, seeds: 1, violation: tally.violation && { ...tally.violation, dump } };
  }
}
