// What passes between a search and its workers. It is all plain JSON, so that it can go by queue.

import type { BootConfig } from "../../../kernel/interface/config.ts";
import type { Deviation, Steering } from "../../../kernel/interface/steering.ts";
import type { Ignorable, StrategyName } from "./settings.ts";
import type { Frontier } from "./strategies/exhaustive.ts";

/** What is being explored. */
export interface Target {
  readonly config: BootConfig & { readonly steering: Steering };
  readonly ignored: readonly Ignorable[];
}

export interface Schedule {
  readonly isPlain: boolean;
  readonly deviations: readonly Deviation[];
}

export interface FailedSchedule extends Schedule {
  /** That of its `Failure`. */
  readonly kind: string;
  /** See `Trail`. */
  readonly trail: number;
}

export interface Findings {
  /** How many were run, the failed one included. */
  readonly schedules: number;
  readonly failed: FailedSchedule | null;
  /** Whether the workload did different things on one schedule. */
  readonly isNondeterministic: boolean;
}

/** The result of the usual schedule, which sizes the batches. */
export interface Baseline extends Findings {
  readonly decisions: number;
  readonly effort: number;
}

export interface RandomBatch {
  readonly target: Target;
  readonly strategy: Exclude<StrategyName, "exhaustive">;
  /** The number of its first schedule, which seeds it. */
  readonly first: number;
  readonly count: number;
  /** How many decisions a schedule is likely to have. */
  readonly decisions: number;
}

export interface ExhaustiveBatch {
  readonly target: Target;
  readonly count: number;
  /** Null at the start. */
  readonly frontier: Frontier | null;
}

export interface ExhaustiveFindings extends Findings {
  readonly frontier: Frontier;
}

export interface ShrinkRequest {
  readonly target: Target;
  readonly failed: FailedSchedule;
}
