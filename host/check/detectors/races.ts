// Data races: two accesses to a plain variable, one of them a store, with neither before the other.
import { Access } from "../../../kernel/interface/events.ts";
import type { LogRecord } from "../../../machine/log-reader.ts";
import { Findings, paragraph, type Report, type Scene } from "./context.ts";
import type { HappensBefore } from "./happens-before.ts";

interface PastAccess {
  readonly pid: number;
  readonly site: number;
  readonly isStore: boolean;
  readonly column: number;
  readonly tick: number;
}

export class RaceDetector {
  readonly #scene: Scene;
  readonly #order: HappensBefore;
  readonly #fail: Report;
  readonly #findings = new Findings();
  /** By variable: its last store, and the loads since then that no other load has come after. */
  readonly #histories = new Map<number, PastAccess[]>();

  constructor(scene: Scene, order: HappensBefore, fail: Report) {
    this.#scene = scene;
    this.#order = order;
    this.#fail = fail;
  }

  onAccess(record: LogRecord): void {
    const { pid, a: id, b: site } = record;
    const thread = this.#order.stamp(pid);
    if (!thread) return;
    const { clock, column } = thread;
    const isStore = (record.c & Access.Write) !== 0;
    const access = { pid, site, isStore, column, tick: clock[column] };
    const history: PastAccess[] = [access];
    for (const past of this.#histories.get(id) ?? []) {
      const isOrdered = clock[past.column] >= past.tick;
      if (!isOrdered && (isStore || past.isStore)) this.#report(record, past, access);
      if (!isStore && (past.isStore || !isOrdered)) history.push(past);
    }
    this.#histories.set(id, history);
  }

  forget(id: number): void {
    this.#histories.delete(id);
  }

  #report({ a: id, timeNs }: LogRecord, first: PastAccess, second: PastAccess): void {
    const scene = this.#scene;
    const [low, high] = [Math.min(first.site, second.site), Math.max(first.site, second.site)];
    // A built-in program has no lines to tell its races apart by.
    if (!this.#findings.isNew(id, high === 0 ? `${id}` : `${low} ${high}`)) return;
    const lines = [first, second].map(
      ({ pid, site, isStore }) =>
        `${scene.thread(pid)} ${isStore ? "stores" : "loads"} it${scene.at(site)}`,
    );
    const heading = `data race on ${scene.object(id)}: nothing puts these two accesses in order`;
    this.#fail({ kind: "race", pid: second.pid, message: paragraph(heading, lines) }, timeNs);
  }
}
