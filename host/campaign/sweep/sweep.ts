// What the two kinds of sweep have in common: generated task sets, and a user's workload.

import type { LoadedWorkload } from "../../api/prepare.ts";
import type { Sources } from "../../load/program/sources.ts";
import type { TaskSet } from "../../load/taskset/model.ts";
import type { MachineOptions } from "../../run/options.ts";
import type { Cells, Grid } from "./grid.ts";

/** A column whose mean over the seeds is plotted. */
export interface Measure {
  readonly column: string;
  /** Whether each row has 1 or 0, so that the mean is a share of the rows. */
  readonly isShare: boolean;
}

export interface Experiment {
  readonly grid: Grid;
  /** Whatever else the results depend on. */
  readonly settings: unknown;
  /** The key of the worker's task that takes a list of jobs; see worker-tasks.ts. */
  readonly task: string;
  jobOf(parameters: Cells): Promise<unknown>;
  /** The same run as the job's, for `--row`. */
  load(parameters: Cells): Promise<LoadedWorkload & { readonly options: MachineOptions }>;
  /** If the sweep generates them. */
  taskSetOf?(parameters: Cells): TaskSet;
  readonly warnings?: readonly string[];
  /** Those that the task fills. One is "failure", which is empty if the run went well. */
  readonly resultColumns: readonly string[];
  readonly xColumn: string;
  readonly measures: readonly Measure[];
  /** What the measures are, such as "schedulable task sets". */
  readonly yLabel: string;
}

export interface Sweep extends Experiment {
  /** As the user named it. */
  readonly file: string;
  readonly title: string;
  readonly sources: Sources;
  /** A hash of all that the results depend on. */
  readonly fingerprint: string;
}
