// Reading the policy, the priority and the CPUs of a task or a phase.
import {
  isRealTimePolicy,
  MAX_NICE,
  MAX_RT_PRIORITY,
  MIN_NICE,
  Policy,
  policyName,
  type SchedAttr,
} from "../../../kernel/abi/sched.ts";
import { MAX_CPUS } from "../../../machine/limits.ts";
import { formatCpuList, plural } from "../../base/text.ts";
import type { Field, Settings } from "./field.ts";

const DEFAULT_RT_PRIORITY = 10;
const DEADLINE_KEYS = ["dl-runtime", "dl-period", "dl-deadline"];
export const ATTR_KEYS = ["policy", "priority", ...DEADLINE_KEYS];

export function readPolicy(field: Field): number {
  return Policy[field.oneOf(Object.keys(Policy) as (keyof typeof Policy)[])];
}

function readReservation(owner: Field, settings: Settings, inherited: SchedAttr): SchedAttr {
  const [runtime, period, deadline] = DEADLINE_KEYS.map((key) => settings.get(key)?.durationNs());
  if ((runtime ?? period ?? deadline) === undefined && inherited.runtimeNs) return inherited;
  const runtimeNs = runtime ?? inherited.runtimeNs;
  if (!runtimeNs) owner.fail('SCHED_DEADLINE needs a budget; add "dl-runtime", in microseconds');
  const periodNs = period || runtimeNs;
  const deadlineNs = deadline || periodNs;
  if (runtimeNs > deadlineNs || deadlineNs > periodNs) {
    const values = [runtimeNs, deadlineNs, periodNs].map((timeNs) => timeNs / 1e3).join(", ");
    owner.fail(`make "dl-runtime" <= "dl-deadline" <= "dl-period"; they are ${values}`);
  }
  // Without resetOnFork, a deadline thread could not fork.
  return { policy: Policy.SCHED_DEADLINE, runtimeNs, deadlineNs, periodNs, resetOnFork: true };
}

/** What `settings` leaves out is inherited, except that a policy resets the priority. */
export function readAttr(owner: Field, settings: Settings, inherited: SchedAttr): SchedAttr {
  const given = settings.get("policy");
  const policy = given ? readPolicy(given) : inherited.policy;
  if (policy === Policy.SCHED_DEADLINE) return readReservation(owner, settings, inherited);
  const isRealTime = isRealTimePolicy(policy);
  for (const key of DEADLINE_KEYS) {
    const isSlice = key === "dl-runtime" && !isRealTime;
    const problem = isSlice ? "as a time slice is not modelled" : "has no effect";
    settings.get(key)?.warn(`${key} ${problem} under ${policyName(policy)}`);
  }
  const priority = settings.get("priority");
  const kept: Partial<SchedAttr> = given ? {} : inherited;
  if (!isRealTime) {
    const advice = `under ${policyName(policy)} it is the nice value; a real-time priority needs a "policy"`;
    return { policy, nice: priority?.integer(MIN_NICE, MAX_NICE, advice) ?? kept.nice ?? 0 };
  }
  const level = priority?.integer(1, MAX_RT_PRIORITY) ?? kept.priority;
  return { policy, priority: level ?? DEFAULT_RT_PRIORITY };
}

/** Collects what a workload needs of the machine. */
export class MachineNeeds {
  /** Enough for every CPU named so far. */
  cpus = 0;
  /** A deadline thread may only be pinned to a whole partition. */
  readonly partitions: (readonly number[])[] = [];
  readonly #givenCpus: number | undefined;
  #unpinnedDeadlineTask: Field | undefined;

  constructor(givenCpus: number | undefined) {
    this.#givenCpus = givenCpus;
  }

  readCpus(field: Field | undefined): number[] | undefined {
    if (!field) return undefined;
    const items = field.items("a list of CPU numbers, such as [0, 1]");
    const cpus = [...new Set(items.map((item) => item.integer(0, MAX_CPUS - 1)))];
    const needed = Math.max(...cpus) + 1;
    if (this.#givenCpus !== undefined && needed > this.#givenCpus) {
      const has = plural(this.#givenCpus, "CPU");
      field.fail(`names CPU ${needed - 1}, but the machine has ${has}; give --cpus ${needed}`);
    }
    this.cpus = Math.max(this.cpus, needed);
    return cpus.sort((one, other) => one - other);
  }

  /** Notes that `owner` runs under SCHED_DEADLINE on these CPUs, or on any. */
  reserve(owner: Field, cpus: readonly number[] | undefined): void {
    if (!cpus) {
      this.#unpinnedDeadlineTask ??= owner;
      return;
    }
    const other = this.partitions.find((members) => members.some((cpu) => cpus.includes(cpu)));
    if (!other) this.partitions.push(cpus);
    else if (String(other) !== String(cpus)) {
      owner.fail(
        `the "cpus" of deadline tasks must be equal or apart, but ${formatCpuList(cpus)} overlaps ${formatCpuList(other)}; change one`,
      );
    }
  }

  checkPartitions(machineCpus: number): void {
    if (this.partitions.every((members) => members.length === machineCpus)) return;
    this.#unpinnedDeadlineTask?.fail(
      'other deadline tasks are pinned, which partitions the CPUs; give this one "cpus" too',
    );
  }
}
