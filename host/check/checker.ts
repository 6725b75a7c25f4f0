// Runs checks over a machine's log. It needs nothing of Node, so a campaign's worker may use it.
import type { BootConfig, Shutdown } from "../../kernel/interface/config.ts";
import type { Failure, Note } from "../../kernel/interface/events.ts";
import type { LogRecord } from "../../machine/log-reader.ts";
import type { Observer } from "../run/observer.ts";
import { checkBudgets } from "./budgets.ts";
import type { Check, CheckFactory, Violate } from "./check.ts";
import { formatMoment, HISTORY_EVENTS, History } from "./history.ts";
import { MachineModel, MODEL_EVENTS } from "./model.ts";
import { checkPlacement } from "./placement.ts";
import { checkPriority } from "./priority.ts";
import { checkTime } from "./time.ts";
import { checkTimers } from "./timers.ts";

const INVARIANTS = [checkPlacement, checkPriority, checkTimers, checkTime, checkBudgets];

export class Checker implements Observer {
  readonly events: readonly number[];
  readonly history: History;
  readonly #model: MachineModel;
  readonly #checks: Check[];
  readonly #isExact: boolean;
  /** After a panic, the figures that are salvaged need not add up. */
  #isSound = true;

  /** Each check reports its first violation only: what follows from it would be noise. */
  constructor(
    { cpus, engine, speeds }: BootConfig,
    report: (failure: Failure, timeNs: number) => void,
    expectations: readonly CheckFactory[] = [],
  ) {
    this.#model = new MachineModel(cpus, speeds);
    this.history = new History(this.#model);
    this.#isExact = engine !== "live";
    const start = (create: CheckFactory, kind: string, heading: string): Check => {
      let hasFailed = false;
      const violate: Violate = (what, pid, timeNs = this.#model.nowNs) => {
        if (hasFailed) return;
        hasFailed = true;
        const lines = [`${heading} at ${formatMoment(timeNs)}: ${what}`, ...this.history.lines()];
        report({ kind, pid, message: lines.join("\n  ") }, timeNs);
      };
      return create(this.#model, violate, this.#isExact);
    };
    this.#checks = [
      ...INVARIANTS.map((create) => start(create, "invariant", "invariant broken")),
      ...expectations.map((create) => start(create, "expectation", "expectation failed")),
    ];
    this.events = [
      ...MODEL_EVENTS,
      ...HISTORY_EVENTS,
      ...this.#checks.flatMap(({ events = [] }) => events),
    ];
  }

  #advanceTo(timeNs: number): void {
    if (timeNs <= this.#model.nowNs) return;
    if (this.#isExact) for (const check of this.#checks) check.onSettled?.(timeNs);
    this.#model.nowNs = timeNs;
  }

  onRecord(record: LogRecord): void {
    this.#advanceTo(record.timeNs);
    this.history.add(record);
    for (const check of this.#checks) check.onRecord?.(record);
    this.#model.apply(record);
  }

  onNote(note: Note, { timeNs }: LogRecord): void {
    this.#model.applyNote(note);
    if (note.kind === "failure" && note.failure.kind === "panic") this.#isSound = false;
    if (note.kind !== "stats" || !this.#isSound) return;
    this.#advanceTo(timeNs);
    for (const check of this.#checks) check.onStats?.(note.stats);
  }

  finish({ reason, durationNs }: Shutdown): void {
    if (reason === "fault") return;
    this.#advanceTo(durationNs);
    for (const check of this.#checks) check.onEnd?.();
  }
}
