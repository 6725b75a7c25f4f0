// What the host tells a stress agent, and what the agent reports back.

export const OPERATION_KINDS = [
  "spawn",
  "exec",
  "kill",
  "stop",
  "signal",
  "affinity",
  "policy",
  "rtmon",
  "timers",
  "locks",
  "hotplug",
  "partition",
  "module",
  "inspect",
  "throttling",
  "late-interrupts",
  "delayed-ipis",
  "stalled-core",
  "full-table",
] as const;
export type OperationKind = (typeof OPERATION_KINDS)[number];

/** The stream on which an agent writes its `OperationCounts`, as lines of JSON. */
export const COUNTS_STREAM = 4;
export type OperationCounts = Partial<Record<OperationKind, number>>;

export interface AgentPlan {
  /** Operation n is a function of this and n alone, so others can be left out around it. */
  readonly seed: number;
  readonly cpus: number;
  /** Drawn from evenly, so a kind that is listed twice is twice as likely. */
  readonly mix: readonly OperationKind[];
  /** The numbers of its operations; or a time until which it does 0, 1, 2 and so on. */
  readonly steps: readonly number[] | { readonly untilNs: number };
  /** The first pid of the run, and the agents' own, which are never stopped or killed. */
  readonly firstPid: number;
  readonly agentPids: readonly [first: number, last: number];
  /** Whether a user's workload runs too. Its processes are disturbed, but not killed. */
  readonly hasUserWorkload: boolean;
  /** Users' modules to unload and load again, and their system calls. */
  readonly modules: readonly string[];
  readonly syscalls: readonly number[];
}
