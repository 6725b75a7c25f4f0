// The detectors of one run, as one observer. It needs nothing of Node, so a worker may use it.
import type { Shutdown } from "../../../kernel/interface/config.ts";
import { Access, Event, type Note, SyncEvent } from "../../../kernel/interface/events.ts";
import type { LogRecord } from "../../../machine/log-reader.ts";
import type { Observer } from "../../run/observer.ts";
import { type DetectorContext, Scene } from "./context.ts";
import { DeadlockReporter } from "./deadlock.ts";
import { HappensBefore } from "./happens-before.ts";
import { InversionDetector } from "./inversion.ts";
import { LockOrderDetector } from "./lock-order.ts";
import { RaceDetector } from "./races.ts";

/** A run without locks or shared variables writes none of these but a task's first and last. */
const ALL_RECORDS = [Event.Fork, Event.Exit, ...Object.values(SyncEvent)];

class Detectors implements Observer {
  readonly events: readonly number[];
  readonly #scene: Scene;
  readonly #order = new HappensBefore();
  readonly #deadlocks: DeadlockReporter;
  readonly #races: RaceDetector;
  readonly #lockOrder: LockOrderDetector | undefined;
  readonly #inversions: InversionDetector | undefined;

  constructor(context: DetectorContext) {
    const { fail, warn } = context;
    this.events = warn ? ALL_RECORDS : ALL_RECORDS.filter((type) => type !== SyncEvent.Inversion);
    this.#scene = new Scene(context);
    this.#deadlocks = new DeadlockReporter(this.#scene, fail);
    this.#races = new RaceDetector(this.#scene, this.#order, fail);
    this.#lockOrder = warn && new LockOrderDetector(this.#scene, warn);
    this.#inversions = warn && new InversionDetector(this.#scene, warn);
  }

  onNote(note: Note, { timeNs }: LogRecord): void {
    if (note.kind === "task") this.#order.addThread(note.pid, note.tgid);
    else if (note.kind === "sync-object") this.#scene.objects.set(note.id, note);
    else if (note.kind === "deadlock") this.#deadlocks.onDeadlock(note.links, timeNs);
  }

  onRecord(record: LogRecord): void {
    const { type, pid, a, b, timeNs } = record;
    if (type === SyncEvent.Access && !(record.c & Access.Atomic)) this.#races.onAccess(record);
    else this.#order.onRecord(record);
    if (type === SyncEvent.Acquire) this.#lockOrder?.onAcquire(record);
    else if (type === SyncEvent.Release) this.#lockOrder?.onRelease(record);
    else if (type === SyncEvent.Post) this.#deadlocks.onPost(record);
    else if (type === SyncEvent.Inversion) this.#inversions?.onInversion(record);
    else if (type === SyncEvent.Destroy) this.#forget(a);
    else if (type === Event.Exit) this.#lockOrder?.onExit(a);
    else if (type === SyncEvent.Wait) {
      this.#scene.waits.set(pid, { id: a, site: b, sinceNs: timeNs, holder: record.d });
    } else if (type === SyncEvent.WaitEnd) {
      this.#inversions?.onWaitEnd(b, timeNs);
      this.#scene.waits.delete(b);
    }
  }

  #forget(id: number): void {
    this.#scene.objects.delete(id);
    this.#order.forget(id);
    this.#deadlocks.forget(id);
    this.#races.forget(id);
    this.#lockOrder?.forget(id);
  }

  finish(shutdown: Shutdown): void {
    this.#deadlocks.finish(shutdown);
    this.#inversions?.finish(shutdown.durationNs);
  }
}

export function createDetectors(context: DetectorContext): Observer {
  return new Detectors(context);
}
