// The facts about objects and waits that all the detectors use.
import { IDS_PER_PROCESS, type ObjectKind } from "../../../kernel/abi/sync.ts";
import type { CheckContext } from "../../run/verdict.ts";

export interface Wait {
  readonly id: number;
  readonly site: number;
  readonly sinceNs: number;
  /** When the wait began; 0 for none. */
  readonly holder: number;
}

/** The objects that exist and the waits in progress, and their descriptions in reports. */
export class SyncState {
  readonly objects = new Map<number, { readonly type: ObjectKind; readonly name: string }>();
  /** By pid. */
  readonly waits = new Map<number, Wait>();
  readonly #context: CheckContext;

  constructor(context: CheckContext) {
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

/** One bug can cause thousands of findings. */
const MAX_FINDINGS_PER_PROCESS = 10;
const MAX_PROCESSES_REMEMBERED = 64;

/** Lets each finding through once for each process, so a program that is run again shows it again. */
export class FindingFilter {
  readonly #keysByProcess = new Map<number, Set<string>>();

  /** `id` is an object that the finding is about. */
  isNew(id: number, key: string): boolean {
    const process = Math.floor(id / IDS_PER_PROCESS);
    const keys = this.#keysByProcess.get(process) ?? new Set();
    if (keys.size === MAX_FINDINGS_PER_PROCESS || keys.has(key)) return false;
    this.#keysByProcess.set(process, keys.add(key));
    const [oldest] = this.#keysByProcess.keys();
    if (this.#keysByProcess.size > MAX_PROCESSES_REMEMBERED) this.#keysByProcess.delete(oldest);
    return true;
  }
}

const MAX_LINES = 20;

/** A heading, and indented lines below it. */
export function paragraph(heading: string, lines: readonly string[]): string {
  const more = lines.length > MAX_LINES ? [`and ${lines.length - MAX_LINES} more`] : [];
  return [heading, ...lines.slice(0, MAX_LINES), ...more].join("\n  ");
}
