// Settings that `--sysctl` and the `sysctl` command change. All are integers.
import { core } from "../machine/core.ts";
import { defineGlobals, FLOAT } from "../machine/ram.ts";
import { Errno } from "./abi/errno.ts";
import { MAX_TASKS } from "./interface/config.ts";

export const settings = defineGlobals({
  rtPeriodUs: FLOAT,
  /** -1 turns real-time throttling off. */
  rtRuntimeUs: FLOAT,
  rrTimesliceMs: FLOAT,
  fairLatencyNs: FLOAT,
  fairMinGranularityNs: FLOAT,
  fairWakeupGranularityNs: FLOAT,
  dlPeriodMinUs: FLOAT,
  dlPeriodMaxUs: FLOAT,
  contextSwitchNs: FLOAT,
  interruptNs: FLOAT,
  ipiNs: FLOAT,
  migrationNs: FLOAT,
  timerLatencyNs: FLOAT,
  maxTasks: FLOAT,
  /** 0 lets a partition admit anything while throttling is off, as Linux does. */
  limitsPartitions: FLOAT,
});

export interface Sysctl {
  readonly min: number;
  readonly max: number;
  read(): number;
  /** Gets a value within the limits. Returns 0, or a negated error number. No lock is held. */
  write(value: number): number;
}

/** This thread's view. Whoever adds an entry adds it on every thread. */
export const sysctls = new Map<string, Sysctl>();
const initializers: (() => void)[] = [];

export function defineSetting(
  name: string,
  cell: Float64Array,
  range: readonly [min: number, max: number],
  initial: () => number,
  write = (value: number): number => {
    cell[0] = value;
    return 0;
  },
): void {
  sysctls.set(name, { min: range[0], max: range[1], read: () => cell[0], write });
  initializers.push(() => {
    cell[0] = initial();
  });
}

export function resetSettings(): void {
  for (const initialize of initializers) initialize();
}

/** Returns 0, or a negated error number. */
export function writeSysctl(name: string, value: number): number {
  const sysctl = sysctls.get(name);
  if (!sysctl) return -Errno.ENOENT;
  if (!Number.isInteger(value) || value < sysctl.min || value > sysctl.max) return -Errno.EINVAL;
  return sysctl.write(value);
}

/** Linux scales the fair class's times with the logarithm of the CPU count, up to 8 CPUs. */
function scaled(baseNs: number): () => number {
  return () => baseNs * (1 + Math.floor(Math.log2(Math.min(core.cpuCount, 8))));
}

const SLICE_RANGE = [1e5, 1e9] as const;
const COST_RANGE = [0, 1e9] as const;
const PERIOD_RANGE = [1, 2 ** 32 - 1] as const;

defineSetting("kernel.sched_rr_timeslice_ms", settings.rrTimesliceMs, [1, 2 ** 31 - 1], () => 100);
defineSetting("kernel.sched_latency_ns", settings.fairLatencyNs, SLICE_RANGE, scaled(6e6));
defineSetting(
  "kernel.sched_min_granularity_ns",
  settings.fairMinGranularityNs,
  SLICE_RANGE,
  scaled(75e4),
);
defineSetting(
  "kernel.sched_wakeup_granularity_ns",
  settings.fairWakeupGranularityNs,
  COST_RANGE,
  scaled(1e6),
);
defineSetting(
  "kernel.sched_deadline_period_min_us",
  settings.dlPeriodMinUs,
  PERIOD_RANGE,
  () => 100,
);
defineSetting(
  "kernel.sched_deadline_period_max_us",
  settings.dlPeriodMaxUs,
  PERIOD_RANGE,
  () => 2 ** 22,
);
defineSetting("overhead.context_switch_ns", settings.contextSwitchNs, COST_RANGE, () => 0);
defineSetting("overhead.interrupt_ns", settings.interruptNs, COST_RANGE, () => 0);
defineSetting("overhead.ipi_ns", settings.ipiNs, COST_RANGE, () => 0);
defineSetting("overhead.migration_ns", settings.migrationNs, COST_RANGE, () => 0);
defineSetting("overhead.timer_latency_ns", settings.timerLatencyNs, COST_RANGE, () => 0);
defineSetting("kernel.threads-max", settings.maxTasks, [1, MAX_TASKS], () => MAX_TASKS);
defineSetting("kernel.sched_partition_admission", settings.limitsPartitions, [0, 1], () => 1);
