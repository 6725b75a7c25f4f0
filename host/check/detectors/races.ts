// Data races: two accesses to a plain variable, one of them a store, with neither before the other.
import { Access, Event, LockMode, SyncEvent } from "../../../kernel/interface/events.ts";
import type { LogRecord } from "../../../machine/log-reader.ts";
import type { ReportFinding } from "../../run/verdict.ts";
import { FindingFilter, paragraph, type SyncState } from "./waits.ts";

interface PastAccess {
  readonly pid: number;
  readonly site: number;
  readonly isStore: boolean;
  readonly column: number;
  readonly tick: number;
}

export class RaceDetector {
  readonly #state: SyncState;
  readonly #order: HappensBefore;
  readonly #fail: ReportFinding;
  readonly #filter = new FindingFilter();
  /** By variable: its last store, and the loads since then that no other load has come after. */
  readonly #histories = new Map<number, PastAccess[]>();

  constructor(state: SyncState, order: HappensBefore, fail: ReportFinding) {
    this.#state = state;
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
    const state = this.#state;
    const [low, high] = [Math.min(first.site, second.site), Math.max(first.site, second.site)];
    // A built-in program has no lines to tell its races apart by.
    if (!this.#filter.isNew(id, high === 0 ? `${id}` : `${low} ${high}`)) return;
    const lines = [first, second].map(
      ({ pid, site, isStore }) =>
        `${state.thread(pid)} ${isStore ? "stores" : "loads"} it${state.at(site)}`,
    );
    const heading = `data race on ${state.object(id)}: nothing puts these two accesses in order`;
    this.#fail({ kind: "race", pid: second.pid, message: paragraph(heading, lines) }, timeNs);
  }
}

// Which of the threads' steps are known to come before which, by vector clocks.
//
// Only a thread that touches a plain variable needs a column in the clocks, and the columns of
// threads that have ended are used again. So clocks stay short however long the run is.

/** By column: the latest tick of that column's thread that happens before. */
type Clock = number[];

export interface ThreadClock {
  readonly tgid: number;
  readonly clock: Clock;
  /** -1 until it needs one. */
  column: number;
  lastAccessTick: number;
}

/** Beyond these numbers, old threads are taken to be in order. That can only hide a race. */
const MAX_RETIRED_COLUMNS = 512;
const MAX_ENDED_THREADS = 8192;

function merge(into: Clock, from: Clock | undefined): void {
  if (!from) return;
  while (into.length < from.length) into.push(0);
  for (let column = 0; column < from.length; column++) {
    if (from[column] > into[column]) into[column] = from[column];
  }
}

function mergeAt(clocks: Map<number, Clock>, key: number, from: Clock): void {
  const clock = clocks.get(key);
  if (clock) merge(clock, from);
  else if (from.length > 0) clocks.set(key, from.slice());
}

export class HappensBefore {
  readonly #threads = new Map<number, ThreadClock>();
  /** By object: what came before its releases, and before those by readers. */
  readonly #released = new Map<number, Clock>();
  readonly #readReleased = new Map<number, Clock>();
  /** By pid, oldest first: all that a thread, or a whole process, did. */
  readonly #ended = new Map<number, Clock>();
  readonly #forgotten: Clock = [];
  readonly #retired: ThreadClock[] = [];
  #columns = 0;

  addThread(pid: number, tgid: number): void {
    if (this.#threads.has(pid)) return;
    this.#threads.set(pid, { tgid, clock: [], column: -1, lastAccessTick: 0 });
    this.#ended.delete(pid);
  }

  /** The thread, with a column and a tick for an access that it makes now. */
  stamp(pid: number): ThreadClock | undefined {
    const thread = this.#threads.get(pid);
    if (!thread) return undefined;
    if (thread.column < 0) this.#giveColumn(thread);
    thread.lastAccessTick = thread.clock[thread.column];
    return thread;
  }

  /** Reuses an ended thread's column if all its accesses happen before this thread. */
  #giveColumn(thread: ThreadClock): void {
    const { clock } = thread;
    let index = this.#retired.findIndex((old) => clock[old.column] >= old.lastAccessTick);
    if (index < 0 && this.#retired.length >= MAX_RETIRED_COLUMNS) index = 0;
    const [old] = index < 0 ? [] : this.#retired.splice(index, 1);
    thread.column = old ? old.column : this.#columns++;
    while (clock.length <= thread.column) clock.push(0);
    clock[thread.column] = old ? old.clock[old.column] + 1 : 1;
  }

  /** Hands the thread's clock to `use`, then ticks it, so that later accesses are not included. */
  #publish(pid: number, use: (clock: Clock) => void): void {
    const thread = this.#threads.get(pid);
    if (!thread || thread.clock.length === 0) return;
    use(thread.clock);
    if (thread.column >= 0) thread.clock[thread.column]++;
  }

  #release(pid: number, id: number, clocks = this.#released): void {
    this.#publish(pid, (clock) => mergeAt(clocks, id, clock));
  }

  #acquire(pid: number, from: Clock | undefined): void {
    const thread = from && this.#threads.get(pid);
    if (thread) merge(thread.clock, from);
  }

  #handOver(fromPid: number, toPid: number): void {
    this.#publish(fromPid, (clock) => this.#acquire(toPid, clock));
  }

  #end(pid: number): void {
    const thread = this.#threads.get(pid);
    if (!thread) return;
    this.#threads.delete(pid);
    if (thread.column >= 0) this.#retired.push(thread);
    mergeAt(this.#ended, pid, thread.clock);
    mergeAt(this.#ended, thread.tgid, thread.clock);
    if (this.#ended.size <= MAX_ENDED_THREADS) return;
    for (const [oldPid, clock] of this.#ended) {
      if (this.#ended.size <= MAX_ENDED_THREADS / 2) break;
      merge(this.#forgotten, clock);
      this.#ended.delete(oldPid);
    }
  }

  #join(pid: number, endedPid: number): void {
    this.#acquire(pid, this.#ended.get(endedPid));
    this.#acquire(pid, this.#forgotten);
  }

  /** A load is ordered after the store that it sees, and the read-modify-writes since. */
  #accessAtomic({ pid, a: id, c: access }: LogRecord): void {
    if (access & Access.Read) this.#acquire(pid, this.#released.get(id));
    else this.#released.delete(id);
    if (access & Access.Write) this.#release(pid, id);
  }

  #lock({ pid, a: id, c: mode }: LogRecord): void {
    this.#acquire(pid, this.#released.get(id));
    if (!(mode & LockMode.Shared)) this.#acquire(pid, this.#readReleased.get(id));
  }

  #unlock({ pid, a: id, b: holder, c: mode }: LogRecord): void {
    this.#release(holder, id, mode & LockMode.Shared ? this.#readReleased : this.#released);
    if (pid !== holder) this.#release(pid, id);
  }

  forget(id: number): void {
    this.#released.delete(id);
    this.#readReleased.delete(id);
  }

  onRecord(record: LogRecord): void {
    const { type, pid, a, b } = record;
    if (type === SyncEvent.Access) this.#accessAtomic(record);
    else if (type === SyncEvent.Acquire) this.#lock(record);
    else if (type === SyncEvent.Release) this.#unlock(record);
    else if (type === SyncEvent.Post) this.#release(pid, a);
    else if (type === SyncEvent.Take) this.#acquire(pid, this.#released.get(a));
    else if (type === SyncEvent.Wake) this.#handOver(pid, b);
    else if (type === SyncEvent.Join) this.#join(pid, a);
    else if (type === Event.Fork) this.#handOver(a, b);
    else if (type === Event.Exit) this.#end(a);
  }
}
