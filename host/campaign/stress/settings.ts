// From the user's options to what every seed of a campaign has in common.
import { OPERATION_KINDS, type OperationKind } from "../../../userland/stress/plan.ts";
import { InputError } from "../../base/errors.ts";
import { Sources } from "../../load/program/sources.ts";
import { loadWorkload, type Workload } from "../../load/workload.ts";
import { bootConfigOf, loadContextOf, type MachineOptions } from "../../run/options.ts";
import type { StressSettings } from "./plan.ts";

/** How long a user's workload runs for each seed, in virtual time, unless it ends before. */
const WORKLOAD_LIMIT_NS = 1e9;

export interface StressOptions extends MachineOptions {
  readonly file?: string;
  readonly args?: readonly string[];
  readonly only?: readonly string[];
  readonly without?: readonly string[];
  readonly syscalls?: readonly number[];
}

function chooseKinds({ file, only, without = [], modules = [] }: StressOptions): OperationKind[] {
  const known: readonly string[] = OPERATION_KINDS;
  const unknown = [...(only ?? []), ...without].find((kind) => !known.includes(kind));
  if (unknown !== undefined)
    throw new InputError(
      `there is no kind of operation "${unknown}"; there are: ${known.join(", ")}`,
    );
  // Few workloads expect to be refused a thread, or to lose rtmon.
  const unfair = file === undefined ? [] : ["full-table", modules.length === 0 && "module"];
  const isWanted = (kind: string): boolean => only?.includes(kind) ?? !unfair.includes(kind);
  const kinds = OPERATION_KINDS.filter((kind) => isWanted(kind) && !without.includes(kind));
  if (kinds.length === 0) throw new InputError("--only and --without leave no operation to do");
  return kinds;
}

export async function loadStressSettings(
  options: StressOptions,
): Promise<{ settings: StressSettings; sources: Sources }> {
  const { file, cpus, speeds, isolated, syscalls = [] } = options;
  const kinds = chooseKinds(options);
  const sources = new Sources(process.cwd());
  const context = loadContextOf(options, sources, options.args);
  const workload: Workload =
    file === undefined ? { processes: [] } : await loadWorkload(file, context);
  const config = await bootConfigOf(workload, options, context);
  const limitNs =
    file === undefined
      ? null
      : (context.limitNs ?? Math.min(config.limitNs ?? Infinity, WORKLOAD_LIMIT_NS));
  const drawsMachine = [file, cpus, speeds, isolated].every((choice) => choice === undefined);
  return { settings: { base: { ...config, limitNs }, drawsMachine, kinds, syscalls }, sources };
}
