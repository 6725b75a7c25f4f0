// Setting a task's policy and affinity. The caller holds `taskListLock`, which keeps the task
// from being freed and makes admission atomic. Each returns 0 or a negated error number.
import type { Mask } from "../../machine/cpu-mask.ts";
import { Errno } from "../abi/errno.ts";
import {
  isRealTimePolicy,
  MAX_NICE,
  MAX_RT_PRIORITY,
  MIN_NICE,
  Policy,
  type SchedAttr,
} from "../abi/sched.ts";
import { topology } from "../cpus.ts";
import { defer, hooks } from "../hooks.ts";
import { tryCancelTimer } from "../hrtimer.ts";
import { Blocked } from "../interface/events.ts";
import { settings } from "../sysctl.ts";
import { type Task, task } from "../task.ts";
import { updateAllowed } from "./allowed.ts";
import { replenishTimerOf, startServer } from "./deadline.ts";
import { bandwidthOf, coversPartition, partitionFits } from "./partitions.ts";
import { reprioritize } from "./priority.ts";
import { account } from "./queue.ts";
import { lockTask, unlockRq } from "./rq.ts";
import { enforceAllowed, removeBlock } from "./state.ts";

type Attributes = Required<SchedAttr>;

const MIN_RUNTIME_NS = 1024;
const POLICIES: readonly number[] = Object.values(Policy);

export function attributesOf(t: Task): Attributes {
  return {
    policy: task.policy[t],
    priority: task.rtPriority[t],
    nice: task.nice[t],
    resetOnFork: task.resetsOnFork[t] !== 0,
    runtimeNs: task.dlRuntimeNs[t],
    deadlineNs: task.dlDeadlineNs[t],
    periodNs: task.dlPeriodNs[t],
  };
}

function isValid({ policy, priority, runtimeNs, deadlineNs, periodNs }: Attributes): boolean {
  if (!POLICIES.includes(policy) || !Number.isInteger(priority)) return false;
  if (isRealTimePolicy(policy)) return priority >= 1 && priority <= MAX_RT_PRIORITY;
  if (policy !== Policy.SCHED_DEADLINE) return priority === 0;
  const isInRange =
    periodNs >= settings.dlPeriodMinUs[0] * 1e3 && periodNs <= settings.dlPeriodMaxUs[0] * 1e3;
  const isOrdered =
    MIN_RUNTIME_NS <= runtimeNs && runtimeNs <= deadlineNs && deadlineNs <= periodNs;
  const areWhole = [runtimeNs, deadlineNs, periodNs].every(Number.isInteger);
  return priority === 0 && isInRange && isOrdered && areWhole;
}

function admit(cpu: number, t: Task, bandwidth: number): number {
  if (!coversPartition([task.maskLow[t], task.maskHigh[t]], cpu)) return -Errno.EPERM;
  return partitionFits(cpu, bandwidth - task.dlBandwidth[t]) ? 0 : -Errno.EBUSY;
}

function store(t: Task, attributes: Attributes): void {
  const isDeadline = attributes.policy === Policy.SCHED_DEADLINE;
  if (attributes.policy !== task.policy[t]) task.sliceUsedNs[t] = 0;
  task.policy[t] = attributes.policy;
  task.rtPriority[t] = attributes.priority;
  task.nice[t] = Math.min(Math.max(attributes.nice, MIN_NICE), MAX_NICE);
  task.resetsOnFork[t] = attributes.resetOnFork ? 1 : 0;
  task.dlRuntimeNs[t] = isDeadline ? attributes.runtimeNs : 0;
  task.dlDeadlineNs[t] = isDeadline ? attributes.deadlineNs : 0;
  task.dlPeriodNs[t] = isDeadline ? attributes.periodNs : 0;
}

/** A task that stays under SCHED_DEADLINE keeps its server, and so gains nothing by the call. */
function apply(lockedCpu: number, t: Task, attributes: Attributes): number {
  const wasDeadline = task.policy[t] === Policy.SCHED_DEADLINE;
  const isDeadline = attributes.policy === Policy.SCHED_DEADLINE;
  account(lockedCpu);
  store(t, attributes);
  if (isDeadline && !wasDeadline) {
    if (task.blockedBy[t] & ~Blocked.Moving) task.dlAbsoluteDeadlineNs[t] = 0;
    else startServer(t);
  }
  const cpu = reprioritize(lockedCpu, t);
  if (isDeadline || !wasDeadline) return cpu;
  tryCancelTimer(replenishTimerOf(t));
  return removeBlock(cpu, t, Blocked.Depleted);
}

export function setAttributes(t: Task, requested: Attributes): number {
  const attributes = { ...requested, periodNs: requested.periodNs || requested.deadlineNs };
  if (!isValid(attributes) || !Number.isInteger(attributes.nice)) return -Errno.EINVAL;
  const isDeadline = attributes.policy === Policy.SCHED_DEADLINE;
  const bandwidth = isDeadline
    ? Math.max(bandwidthOf(attributes.runtimeNs, attributes.periodNs), 1)
    : 0;
  let cpu = lockTask(t);
  const refusal = isDeadline ? admit(cpu, t, bandwidth) : 0;
  if (refusal === 0 && task.blockedBy[t] & Blocked.Dead) store(t, attributes);
  else if (refusal === 0) {
    task.dlBandwidth[t] = bandwidth;
    cpu = apply(cpu, t, attributes);
    const generation = task.generation[t];
    defer(() => {
      for (const hook of hooks.priorityChange) if (task.generation[t] === generation) hook(t);
    });
  }
  unlockRq(cpu);
  return refusal;
}

export function setAffinity(t: Task, requested: Mask): number {
  const low = requested[0] & topology.onlineLow[0];
  const high = requested[1] & topology.onlineHigh[0];
  let cpu = lockTask(t);
  let result = 0;
  if (task.dlBandwidth[t] > 0 && !coversPartition(requested, cpu)) result = -Errno.EBUSY;
  else if ((low | high) === 0) result = -Errno.EINVAL;
  else {
    task.maskLow[t] = low;
    task.maskHigh[t] = high;
    updateAllowed(cpu, t, false);
    cpu = enforceAllowed(cpu, t);
  }
  unlockRq(cpu);
  return result;
}
