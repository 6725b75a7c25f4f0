import type { TaskStats } from "../../kernel/interface/events.ts";
import type { LogRecord } from "../../machine/log-reader.ts";
import type { MachineModel } from "./model.ts";

/** Reports that the check does not hold. `timeNs` defaults to the model's present. */
export type Violate = (what: string, pid: number, timeNs?: number) => void;

/** One property of a run, judged from its log. */
export interface Check {
  /** The record types that it needs beyond the model's own. */
  readonly events?: readonly number[];
  /** Before the model has taken the record in. */
  onRecord?(record: LogRecord): void;
  /** The model's state has settled, and lasts until `untilNs`. Only where time is exact. */
  onSettled?(untilNs: number): void;
  /** A task has exited, or the machine has stopped. */
  onStats?(stats: TaskStats): void;
  onEnd?(): void;
}

/** `isExact` is false on `live`, where nothing happens at an exact time. */
export type CheckFactory = (model: MachineModel, violate: Violate, isExact: boolean) => Check;
