// Locks that are taken in orders which form a cycle, and so could deadlock on another schedule.
import { LockMode } from "../../../kernel/interface/events.ts";
import type { LogRecord } from "../../../machine/log-reader.ts";
import type { ReportFinding } from "../../run/verdict.ts";
import { FindingFilter, paragraph, type SyncState } from "./waits.ts";

interface Held {
  readonly id: number;
  readonly site: number;
  readonly isShared: boolean;
}

/** `to` was taken while `from` was held. Repeats are merged into the strongest case. */
interface Edge {
  readonly pid: number;
  readonly from: Held;
  readonly to: Held;
  /** The locks held every time, `from` too. Two edges that share one cannot deadlock. */
  readonly gateLocks: readonly Held[];
}

interface Path {
  readonly edge: Edge;
  readonly before?: Path;
}

/** Bounds on the time and memory that it takes. Beyond them, it may miss a cycle. */
const MAX_HELD_CONSIDERED = 16;
const MAX_EDGES = 100_000;
const MAX_EDGES_SEARCHED = 2000;

function excludes(one: Held, other: Held): boolean {
  return one.id === other.id && !(one.isShared && other.isShared);
}

/** Whether `edge` extends the path: its thread blocks the last one, and they share no gate lock. */
function canFollow(path: Path, edge: Edge): boolean {
  if (!excludes(path.edge.to, edge.from)) return false;
  for (let step: Path | undefined = path; step; step = step.before) {
    const { gateLocks } = step.edge;
    if (gateLocks.some((gateLock) => edge.gateLocks.some((other) => excludes(gateLock, other))))
      return false;
  }
  return true;
}

/** Whether `edge` adds nothing to `old`. */
function covers(old: Edge, edge: Edge): boolean {
  const isAsStrong = (was: Held, is: Held): boolean => !was.isShared || is.isShared;
  const isKept = (gateLock: Held): boolean =>
    edge.gateLocks.some((held) => held.id === gateLock.id && isAsStrong(held, gateLock));
  return (
    isAsStrong(old.from, edge.from) && isAsStrong(old.to, edge.to) && old.gateLocks.every(isKept)
  );
}

function combine(old: Edge, edge: Edge): Edge {
  const stronger = (was: Held, is: Held): Held => (is.isShared && !was.isShared ? was : is);
  const gateLocks = old.gateLocks.flatMap((gateLock) => {
    const held = edge.gateLocks.find(({ id }) => id === gateLock.id);
    return held ? [held.isShared ? held : gateLock] : [];
  });
  return {
    pid: edge.pid,
    from: stronger(old.from, edge.from),
    to: stronger(old.to, edge.to),
    gateLocks,
  };
}

export class LockOrderDetector {
  readonly #state: SyncState;
  readonly #warn: ReportFinding;
  readonly #filter = new FindingFilter();
  /** By pid, oldest first. */
  readonly #held = new Map<number, Held[]>();
  readonly #edgesFrom = new Map<number, Map<number, Edge>>();
  readonly #sourcesOf = new Map<number, Set<number>>();
  #edgeCount = 0;

  constructor(state: SyncState, warn: ReportFinding) {
    this.#state = state;
    this.#warn = warn;
  }

  onAcquire({ pid, a: id, b: site, c: mode, timeNs }: LogRecord): void {
    const to: Held = { id, site, isShared: (mode & LockMode.Shared) !== 0 };
    const held = this.#held.get(pid) ?? [];
    // A try-lock or a timed lock cannot be the one that hangs.
    if (!(mode & LockMode.Bounded)) {
      const gateLocks = held.slice(-MAX_HELD_CONSIDERED);
      for (const from of gateLocks) this.#addEdge({ pid, from, to, gateLocks }, timeNs);
    }
    held.push(to);
    this.#held.set(pid, held);
  }

  onRelease({ a: id, b: pid }: LogRecord): void {
    const held = this.#held.get(pid) ?? [];
    const index = held.findLastIndex((lock) => lock.id === id);
    if (index >= 0) held.splice(index, 1);
  }

  onExit(pid: number): void {
    this.#held.delete(pid);
  }

  forget(id: number): void {
    for (const to of this.#edgesFrom.get(id)?.keys() ?? []) this.#sourcesOf.get(to)?.delete(id);
    for (const from of this.#sourcesOf.get(id) ?? []) this.#edgesFrom.get(from)?.delete(id);
    this.#edgeCount -= (this.#edgesFrom.get(id)?.size ?? 0) + (this.#sourcesOf.get(id)?.size ?? 0);
    this.#edgesFrom.delete(id);
    this.#sourcesOf.delete(id);
  }

  #addEdge(seen: Edge, timeNs: number): void {
    const { from, to } = seen;
    const old = this.#edgesFrom.get(from.id)?.get(to.id);
    if (old ? covers(old, seen) : this.#edgeCount === MAX_EDGES) return;
    if (!old) this.#edgeCount++;
    const edge = old ? combine(old, seen) : seen;
    this.#edgesFrom.set(from.id, (this.#edgesFrom.get(from.id) ?? new Map()).set(to.id, edge));
    this.#sourcesOf.set(to.id, (this.#sourcesOf.get(to.id) ?? new Set()).add(from.id));
    const cycle = this.#sourcesOf.has(from.id) ? this.#findCycle(edge) : undefined;
    if (cycle) this.#report(cycle, timeNs);
  }

  /** Breadth first, so that the cycle is a short one. */
  #findCycle(first: Edge): Edge[] | undefined {
    const paths: Path[] = [{ edge: first }];
    const used = new Set([first]);
    let searched = 0;
    for (const path of paths) {
      if (excludes(path.edge.to, first.from)) {
        const cycle: Edge[] = [];
        for (let step: Path | undefined = path; step; step = step.before) cycle.push(step.edge);
        return cycle.reverse();
      }
      for (const edge of this.#edgesFrom.get(path.edge.to.id)?.values() ?? []) {
        if (++searched > MAX_EDGES_SEARCHED) return undefined;
        if (used.has(edge) || !canFollow(path, edge)) continue;
        used.add(edge);
        paths.push({ edge, before: path });
      }
    }
    return undefined;
  }

  #report(cycle: Edge[], timeNs: number): void {
    const state = this.#state;
    const places = new Set(
      cycle.map(({ from, to }) => (to.site ? `${from.site} ${to.site}` : to.id)),
    );
    if (!this.#filter.isNew(cycle[0].to.id, [...places].sort().join())) return;
    const lines = cycle.map(
      ({ pid, from, to }) =>
        `${state.thread(pid)} locked ${state.object(from.id)}${state.at(from.site)}, then ${state.object(to.id)}${state.at(to.site)}`,
    );
    const heading = "lock-order inversion: threads that do these at the same time will deadlock";
    this.#warn(
      { kind: "lock-order", pid: cycle[0].pid, message: paragraph(heading, lines) },
      timeNs,
    );
  }
}
