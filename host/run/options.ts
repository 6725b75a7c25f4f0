// The machine's settings, as the API and the command line take them, and their checks.
import { resolve } from "node:path";
import type { BootConfig } from "../../kernel/interface/config.ts";
import { ENGINES, type Engine, MAX_CPUS } from "../../machine/limits.ts";
import { parseDuration } from "../base/duration.ts";
import { InputError } from "../base/errors.ts";
import type { Sources } from "../load/program/sources.ts";
import type { LoadContext, Workload } from "../load/workload.ts";

const DEFAULT_CPUS = 4;
const DEFAULT_SEED = 1;
const SPEED_RANGE = [0.001, 1000];

export interface MachineOptions {
  /** 1 to 64. Default: the workload's, else 4. */
  readonly cpus?: number;
  /** Such as "3s"; a number is milliseconds. Default: the workload's, else until it ends. */
  readonly duration?: string | number;
  /** Default: "threads". */
  readonly engine?: Engine;
  /** Seeds every choice. Default: 1. */
  readonly seed?: number;
  readonly sysctls?: Readonly<Record<string, number>>;
  /** Files of kernel modules to load at boot. */
  readonly modules?: readonly string[];
  /** By CPU: how much work it does per unit of time. Default: 1. */
  readonly speeds?: readonly number[];
  /** CPUs that run only what is pinned to them. */
  readonly isolated?: readonly number[];
}

function checkInteger(name: string, value: number | undefined, min: number, max: number): void {
  if (value === undefined || (Number.isInteger(value) && value >= min && value <= max)) return;
  throw new InputError(`${name} must be a whole number from ${min} to ${max}, not ${value}`);
}

/** Checks the options that a workload may depend on. */
export function loadContextOf(
  options: MachineOptions,
  sources: Sources,
  args: readonly string[] = [],
): LoadContext {
  const { cpus, duration, engine, seed = DEFAULT_SEED } = options;
  checkInteger("cpus", cpus, 1, MAX_CPUS);
  checkInteger("seed", seed, 0, Number.MAX_SAFE_INTEGER);
  if (engine !== undefined && !ENGINES.includes(engine)) {
    throw new InputError(
      `there is no engine ${JSON.stringify(engine)}; choose ${ENGINES.join(", ")}`,
    );
  }
  const limitNs = duration === undefined ? undefined : parseDuration(duration, "duration");
  if (limitNs === 0) throw new InputError("the duration must be above 0");
  return { sources, args, cpus, limitNs, seed, speeds: options.speeds, isolated: options.isolated };
}

function checkTopology({ cpus, speeds, isolated }: BootConfig): void {
  const [slowest, fastest] = SPEED_RANGE;
  if (speeds.length > cpus || !speeds.every((speed) => speed >= slowest && speed <= fastest)) {
    throw new InputError(
      `give each of the ${cpus} CPUs a speed from ${slowest} to ${fastest}, not ${speeds}`,
    );
  }
  for (const cpu of isolated) checkInteger("an isolated CPU", cpu, 0, cpus - 1);
  if (new Set(isolated).size === cpus)
    throw new InputError("at least one CPU must not be isolated");
}

export async function bootConfigOf(
  workload: Workload,
  options: MachineOptions,
  context: LoadContext,
): Promise<BootConfig> {
  const modules = (options.modules ?? []).map((file) => resolve(context.sources.cwd, file));
  for (const path of modules) await context.sources.check(path);
  const config: BootConfig = {
    cpus: context.cpus ?? workload.cpus ?? DEFAULT_CPUS,
    engine: options.engine ?? "threads",
    isPaced: false,
    seed: context.seed,
    limitNs: context.limitNs ?? workload.limitNs ?? null,
    processes: workload.processes,
    hasSetUp: workload.hasSetUp ?? false,
    sysctls: { ...workload.sysctls, ...options.sysctls },
    modules,
    speeds: options.speeds ?? workload.speeds ?? [],
    isolated: options.isolated ?? workload.isolated ?? [],
    partitions: workload.partitions ?? [],
    steering: workload.steering,
  };
  checkTopology(config);
  return config;
}
