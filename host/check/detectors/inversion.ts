// Unbounded priority inversion: a wait for a lock that a task in no critical section prolonged.
import type { LogRecord } from "../../../machine/log-reader.ts";
import { formatDuration } from "../../base/duration.ts";
import { Findings, paragraph, type Report, type Scene } from "./context.ts";

/** Less is a task that passed through, on its way to sleep. */
const MIN_LOST_NS = 1000;

interface Loss {
  totalNs: number;
  /** The task with the longest stretch. */
  intruder: number;
  longestNs: number;
  hasOthers: boolean;
}

export class InversionDetector {
  readonly #scene: Scene;
  readonly #warn: Report;
  readonly #findings = new Findings();
  /** By the waiter's pid, for the waits in progress. */
  readonly #losses = new Map<number, Loss>();

  constructor(scene: Scene, warn: Report) {
    this.#scene = scene;
    this.#warn = warn;
  }

  onInversion({ b: pid, c: intruder, d: lostNs }: LogRecord): void {
    const loss = this.#losses.get(pid) ?? { totalNs: 0, intruder, longestNs: 0, hasOthers: false };
    loss.totalNs += lostNs;
    loss.hasOthers ||= intruder !== loss.intruder;
    if (lostNs > loss.longestNs) Object.assign(loss, { intruder, longestNs: lostNs });
    this.#losses.set(pid, loss);
  }

  /** Call while the scene still has the wait. */
  onWaitEnd(pid: number, timeNs: number): void {
    const loss = this.#losses.get(pid);
    if (!loss) return;
    this.#losses.delete(pid);
    const scene = this.#scene;
    const wait = scene.waits.get(pid);
    if (!wait || loss.totalNs < MIN_LOST_NS) return;
    if (!this.#findings.isNew(wait.id, `${wait.id} ${wait.site || pid}`)) return;
    const holder = wait.holder === 0 ? "" : `, which ${scene.thread(wait.holder)} held`;
    const intruders = scene.thread(loss.intruder) + (loss.hasOthers ? " and others" : "");
    const message = paragraph("unbounded priority inversion", [
      `${scene.thread(pid)} waited ${formatDuration(timeNs - wait.sinceNs)}${scene.at(wait.site)} for ${scene.object(wait.id)}${holder}`,
      `for ${formatDuration(loss.totalNs)} of that, the lower-priority ${intruders} kept the holder from running`,
      "a mutex with priority inheritance or a ceiling bounds the wait",
    ]);
    this.#warn({ kind: "priority-inversion", pid, message }, timeNs);
  }

  finish(timeNs: number): void {
    for (const pid of this.#losses.keys()) this.onWaitEnd(pid, timeNs);
  }
}
