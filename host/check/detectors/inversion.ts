// Unbounded priority inversion: a task outside any critical section prolongs a wait for a lock.
import type { LogRecord } from "../../../machine/log-reader.ts";
import { formatDuration } from "../../base/duration.ts";
import type { ReportFinding } from "../../run/verdict.ts";
import { FindingFilter, paragraph, type SyncState } from "./sync-state.ts";

/** A shorter loss comes from a task that only ran in order to go to sleep. */
const MIN_LOST_NS = 1000;

interface Loss {
  totalNs: number;
  /** The task with the longest stretch. */
  intruder: number;
  longestNs: number;
  hasOthers: boolean;
}

export class InversionDetector {
  readonly #state: SyncState;
  readonly #warn: ReportFinding;
  readonly #filter = new FindingFilter();
  /** By the waiter's pid, for the waits in progress. */
  readonly #losses = new Map<number, Loss>();

  constructor(state: SyncState, warn: ReportFinding) {
    this.#state = state;
    this.#warn = warn;
  }

  onInversion({ b: pid, c: intruder, d: lostNs }: LogRecord): void {
    const loss = this.#losses.get(pid) ?? { totalNs: 0, intruder, longestNs: 0, hasOthers: false };
    loss.totalNs += lostNs;
    loss.hasOthers ||= intruder !== loss.intruder;
    if (lostNs > loss.longestNs) Object.assign(loss, { intruder, longestNs: lostNs });
    this.#losses.set(pid, loss);
  }

  /** Call before the wait is removed from `SyncState`. */
  onWaitEnd(pid: number, timeNs: number): void {
    const loss = this.#losses.get(pid);
    if (!loss) return;
    this.#losses.delete(pid);
    const state = this.#state;
    const wait = state.waits.get(pid);
    if (!wait || loss.totalNs < MIN_LOST_NS) return;
    if (!this.#filter.isNew(wait.id, `${wait.id} ${wait.site || pid}`)) return;
    const holder = wait.holder === 0 ? "" : `, which ${state.thread(wait.holder)} held`;
    const intruders = state.thread(loss.intruder) + (loss.hasOthers ? " and others" : "");
    const message = paragraph("unbounded priority inversion", [
      `${state.thread(pid)} waited ${formatDuration(timeNs - wait.sinceNs)}${state.at(wait.site)} for ${state.object(wait.id)}${holder}`,
      `for ${formatDuration(loss.totalNs)} of that, the lower-priority ${intruders} kept the holder from running`,
      "a mutex with priority inheritance or a ceiling bounds the wait",
    ]);
    this.#warn({ kind: "priority-inversion", pid, message }, timeNs);
  }

  finish(timeNs: number): void {
    for (const pid of this.#losses.keys()) this.onWaitEnd(pid, timeNs);
  }
}
