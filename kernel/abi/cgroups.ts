// cgroup v2, as the kernel offers it. userland/lib/cgroups.ts makes Linux's files of this.

export const MAX_CGROUPS = 256;
export const Controller = { cpuset: 1, cpu: 2 } as const;
export const PARTITION_TYPES = ["member", "root", "isolated"] as const;
export type CgroupType = "domain" | "domain threaded" | "domain invalid" | "threaded";

/** What one write changes. */
export interface CgroupChange {
  /** `Controller` bits. */
  readonly enable?: number;
  readonly disable?: number;
  readonly isThreaded?: true;
  readonly weight?: number;
  /** A null quota is no limit, and a null period stays as it is. */
  readonly max?: { readonly quotaNs: number | null; readonly periodNs: number | null };
  readonly cpus?: readonly number[];
  readonly partition?: (typeof PARTITION_TYPES)[number];
  /** Moves a process, or one thread, into the group. 0 is the caller. */
  readonly process?: number;
  readonly thread?: number;
  readonly kill?: true;
}

export interface CgroupRequest {
  /** The names on the way from the root. */
  readonly path: readonly string[];
  readonly action: "describe" | "make" | "remove" | CgroupChange;
}

export interface CgroupInfo {
  readonly children: readonly string[];
  readonly type: CgroupType;
  /** `Controller` bits: those that it has, and those that it gives its children. */
  readonly controllers: number;
  readonly subtreeControl: number;
  readonly processes: readonly number[];
  readonly threads: readonly number[];
  readonly isPopulated: boolean;
  readonly usageNs: number;
  readonly weight: number;
  readonly quotaNs: number | null;
  readonly periodNs: number;
  readonly periods: number;
  readonly throttledPeriods: number;
  readonly throttledNs: number;
  readonly cpus: readonly number[];
  readonly effectiveCpus: readonly number[];
  /** As cpuset.cpus.partition shows it. */
  readonly partition: string;
}
