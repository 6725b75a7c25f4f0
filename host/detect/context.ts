// What the detectors are given, and the facts about objects and waits that they all use.
import type { ObjectKind } from "../../kernel/abi/sync.ts";
import type { Failure } from "../../kernel/events.ts";

export type Report = (finding: Failure, timeNs: number) => void;

export interface DetectorContext {
  nameOf(pid: number): string | undefined;
  /** Such as "counter.ts:12", or "". */
  describeSite(site: number): string;
  /** Gets deadlocks and data races. */
  readonly fail: Report;
  /** Gets lock-order and priority inversions. Without it, they are not looked for. */
  readonly warn?: Report;
}

export interface Wait {
  readonly id: number;
  readonly site: number;
  readonly sinceNs: number;
  /** When the wait began; 0 for none. */
  readonly holder: number;
}

/** One mistake can show in thousands of ways. Each detector reports this many. */
export const MAX_FINDINGS = 10;

/** The objects that exist and the waits in progress, and how reports word them. */
export class Scene {
  readonly objects = new Map<number, { readonly type: ObjectKind; readonly name: string }>();
  /** By pid. */
  readonly waits = new Map<number, Wait>();
  readonly #context: DetectorContext;

  constructor(context: DetectorContext) {
    this.#context = context;
  }

  thread(pid: number): string {
    return `${this.#context.nameOf(pid)}[${pid}]`;
  }

  /** An object from before the detectors were attached has no name. */
  object(id: number): string {
    const object = this.objects.get(id);
    return object ? `${object.type} ${object.name}` : `object ${id}`;
  }

  /** With a space in front, or nothing for a built-in program. */
  at(site: number): string {
    const place = this.#context.describeSite(site);
    return place && ` at ${place}`;
  }
}

/** Lets each finding through once, and no more than `MAX_FINDINGS` of them. */
export class Findings {
  #keys: Set<string> | undefined;

  get isFull(): boolean {
    return this.#keys?.size === MAX_FINDINGS;
  }

  isNew(key: string): boolean {
    if (this.isFull || this.#keys?.has(key)) return false;
    this.#keys ??= new Set();
    this.#keys.add(key);
    return true;
  }
}

const MAX_LINES = 20;

/** A heading, and indented lines below it. */
export function paragraph(heading: string, lines: readonly string[]): string {
  const more = lines.length > MAX_LINES ? [`and ${lines.length - MAX_LINES} more`] : [];
  return [heading, ...lines.slice(0, MAX_LINES), ...more].join("\n  ");
}
