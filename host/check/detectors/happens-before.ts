// Which of the threads' steps are known to come before which, by vector clocks.
//
// Only a thread that touches a plain variable needs a column in the clocks, and the columns of
// threads that have ended are used again. So clocks stay short however long the run is.
import { Access, Event, LockMode, SyncEvent } from "../../../kernel/interface/events.ts";
import type { LogRecord } from "../../../machine/log-reader.ts";

/** By column: the latest tick of that column's thread that comes before. */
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

  /** Nothing is lost by going on in the column of a thread whose accesses all came before. */
  #giveColumn(thread: ThreadClock): void {
    const { clock } = thread;
    let index = this.#retired.findIndex((old) => clock[old.column] >= old.lastAccessTick);
    if (index < 0 && this.#retired.length >= MAX_RETIRED_COLUMNS) index = 0;
    const [old] = index < 0 ? [] : this.#retired.splice(index, 1);
    thread.column = old ? old.column : this.#columns++;
    while (clock.length <= thread.column) clock.push(0);
    clock[thread.column] = old ? old.clock[old.column] + 1 : 1;
  }

  /** What the thread has done so far, for another to merge. What it does next is not part of it. */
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
