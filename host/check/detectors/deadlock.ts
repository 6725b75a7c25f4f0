// Deadlocks in words: the cycles that the kernel finds, and a machine on which everything waits.
import { SyncCall } from "../../../kernel/abi/sync.ts";
import type { BlockedTask, Shutdown } from "../../../kernel/interface/config.ts";
import type { DeadlockLink } from "../../../kernel/interface/events.ts";
import type { LogRecord } from "../../../machine/log-reader.ts";
import { formatDuration } from "../../base/duration.ts";
import { paragraph, type Report, type Scene } from "./context.ts";

interface Signal {
  pid: number;
  site: number;
  timeNs: number;
}

export class DeadlockReporter {
  readonly #scene: Scene;
  readonly #fail: Report;
  /** The latest for each condition variable. */
  readonly #signals = new Map<number, Signal>();
  #lastMessage = "";

  constructor(scene: Scene, fail: Report) {
    this.#scene = scene;
    this.#fail = fail;
  }

  onPost({ a: id, b: site, pid, timeNs }: LogRecord): void {
    if (this.#scene.objects.get(id)?.type === "condvar")
      this.#signals.set(id, { pid, site, timeNs });
  }

  forget(id: number): void {
    this.#signals.delete(id);
  }

  #describeLink({ pid, site, id, blocker, blockerSite, blockerState }: DeadlockLink): string {
    const scene = this.#scene;
    const waits = `${scene.thread(pid)} waits${scene.at(site)}`;
    if (id === 0) return `${waits} for ${scene.thread(blocker)} to end`;
    const other = blocker === pid ? "it" : scene.thread(blocker);
    const why = {
      holds: `which ${other} locked${scene.at(blockerSite)}`,
      queued: `behind the writer ${other}`,
      exited: `which ${other} locked${scene.at(blockerSite)} and never unlocked before it ended`,
    };
    return `${waits} for ${scene.object(id)}, ${why[blockerState]}`;
  }

  onDeadlock(links: readonly DeadlockLink[], timeNs: number): void {
    let heading = `${links.length} threads wait for each other`;
    if (links[0].blockerState === "exited") heading = "a lock's holder has ended";
    else if (links.length === 1) heading = "a thread waits for itself";
    const lines = links.map((link) => this.#describeLink(link));
    this.#report(`deadlock: ${heading}`, lines, links[0].pid, timeNs);
  }

  #report(heading: string, lines: string[], pid: number, timeNs: number): void {
    const message = paragraph(heading, lines);
    // A wait that a signal handler interrupts closes the same cycle again.
    if (message !== this.#lastMessage) this.#fail({ kind: "deadlock", pid, message }, timeNs);
    this.#lastMessage = message;
  }

  #describeBlocked({ pid, site, syscall, isStopped, isReady }: BlockedTask): string {
    const scene = this.#scene;
    const wait = scene.waits.get(pid);
    const type = wait && scene.objects.get(wait.id)?.type;
    if (isReady && type !== "spinlock") return `${scene.thread(pid)} is ready, but gets no CPU`;
    const verb = type === "spinlock" ? "spins" : "waits";
    const start = `${scene.thread(pid)} ${isStopped ? "is stopped" : verb}${scene.at(site)}`;
    if (!wait) return syscall === SyncCall.Join ? `${start} for a thread to end` : start;
    const line = `${start} for ${scene.object(wait.id)}`;
    if (wait.holder !== 0) return `${line}, which ${scene.thread(wait.holder)} held`;
    if (type !== "condvar") return line;
    const signal = this.#signals.get(wait.id);
    if (!signal) return `${line}, which was never signalled`;
    const aheadNs = wait.sinceNs - signal.timeNs;
    const when = aheadNs > 0 ? `, ${formatDuration(aheadNs)} before this wait began` : "";
    return `${line}, last signalled by ${scene.thread(signal.pid)}${scene.at(signal.site)}${when}`;
  }

  finish({ reason, blocked, durationNs }: Shutdown): void {
    if (reason !== "blocked" || this.#scene.waits.size === 0 || this.#lastMessage !== "") return;
    const lines = blocked.map((task) => this.#describeBlocked(task));
    const [pid] = this.#scene.waits.keys();
    this.#report("deadlock: every task waits, and nothing can wake one", lines, pid, durationNs);
  }
}
