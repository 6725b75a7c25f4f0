// Describes deadlocks: the cycles that the kernel finds, and a machine on which everything waits.
import { SyncCall } from "../../../kernel/abi/sync.ts";
import type { BlockedTask, Shutdown } from "../../../kernel/interface/config.ts";
import type { DeadlockLink } from "../../../kernel/interface/events.ts";
import type { LogRecord } from "../../../machine/log-reader.ts";
import { formatDuration } from "../../base/duration.ts";
import type { ReportFinding } from "../../run/verdict.ts";
import { paragraph, type SyncState } from "./sync-state.ts";

interface Signal {
  pid: number;
  site: number;
  timeNs: number;
}

export class DeadlockReporter {
  readonly #state: SyncState;
  readonly #fail: ReportFinding;
  /** The latest for each condition variable. */
  readonly #signals = new Map<number, Signal>();
  #lastMessage = "";

  constructor(state: SyncState, fail: ReportFinding) {
    this.#state = state;
    this.#fail = fail;
  }

  onPost({ a: id, b: site, pid, timeNs }: LogRecord): void {
    if (this.#state.objects.get(id)?.type === "condvar")
      this.#signals.set(id, { pid, site, timeNs });
  }

  forget(id: number): void {
    this.#signals.delete(id);
  }

  #describeLink({ pid, site, id, blocker, blockerSite, blockerState }: DeadlockLink): string {
    const state = this.#state;
    const waits = `${state.thread(pid)} waits${state.at(site)}`;
    if (id === 0) return `${waits} for ${state.thread(blocker)} to end`;
    const other = blocker === pid ? "it" : state.thread(blocker);
    const why = {
      holds: `which ${other} locked${state.at(blockerSite)}`,
      queued: `behind the writer ${other}`,
      exited: `which ${other} locked${state.at(blockerSite)} and never unlocked before it ended`,
    };
    return `${waits} for ${state.object(id)}, ${why[blockerState]}`;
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
    const state = this.#state;
    const wait = state.waits.get(pid);
    const type = wait && state.objects.get(wait.id)?.type;
    if (isReady && type !== "spinlock") return `${state.thread(pid)} is ready, but gets no CPU`;
    const verb = type === "spinlock" ? "spins" : "waits";
    const start = `${state.thread(pid)} ${isStopped ? "is stopped" : verb}${state.at(site)}`;
    if (!wait) return syscall === SyncCall.Join ? `${start} for a thread to end` : start;
    const line = `${start} for ${state.object(wait.id)}`;
    if (wait.holder !== 0) return `${line}, which ${state.thread(wait.holder)} held`;
    if (type !== "condvar") return line;
    const signal = this.#signals.get(wait.id);
    if (!signal) return `${line}, which was never signalled`;
    const aheadNs = wait.sinceNs - signal.timeNs;
    const when = aheadNs > 0 ? `, ${formatDuration(aheadNs)} before this wait began` : "";
    return `${line}, last signalled by ${state.thread(signal.pid)}${state.at(signal.site)}${when}`;
  }

  finish({ reason, blocked, durationNs }: Shutdown): void {
    if (reason !== "blocked" || this.#state.waits.size === 0 || this.#lastMessage !== "") return;
    const lines = blocked.map((task) => this.#describeBlocked(task));
    const [pid] = this.#state.waits.keys();
    this.#report("deadlock: every task waits, and nothing can wake one", lines, pid, durationNs);
  }
}
