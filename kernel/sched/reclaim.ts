// SCHED_FLAG_RECLAIM, by the GRUB algorithm: a deadline task's runtime drains more slowly by the
// bandwidth that nobody has reserved, or that sleepers on its CPU can no longer claim.
import { core } from "../../machine/core.ts";
import { maskHas, sizeOfMask } from "../../machine/cpu-mask.ts";
import { defineGlobals, INT } from "../../machine/ram.ts";
import { bandwidthOf, WHOLE_CPU } from "../abi/sched.ts";
import { everyCpu } from "../cpu.ts";
import { defer } from "../hooks.ts";
import { Blocked } from "../interface/events.ts";
import { model } from "../model.ts";
import { settings } from "../sysctl.ts";
import { peekTasks, type Task, task } from "../task.ts";
import { queueChanged, withRq } from "./core.ts";
import { serverBandwidth } from "./fair-server.ts";
import { partitionOf, retainedIn } from "./partitions.ts";

/** Only ever set. */
export const reclaiming = defineGlobals({ isInUse: INT });

/** From when on the task has had no more than its bandwidth, so that it can be forgotten. */
export function zeroLagNs(t: Task): number {
  const leftNs = (task.dlBudgetNs[t] * task.dlPeriodNs[t]) / task.dlRuntimeNs[t];
  return Math.ceil(task.dlAbsoluteDeadlineNs[t] - leftNs);
}

/** Has every CPU work out its rate again. */
export function noteBandwidthChange(): void {
  if (!reclaiming.isInUse[0]) return;
  defer(() => {
    for (const cpu of everyCpu()) withRq(cpu, queueChanged);
  });
}

/** Linux keeps the inverse of the limit with eight bits after the point. */
function inverseOfLimit(): number {
  const runtimeUs = settings.rtRuntimeUs[0];
  return runtimeUs <= 0 ? 1 : Math.floor((settings.rtPeriodUs[0] * 256) / runtimeUs) / 256;
}

function rateOf(t: Task, reserved: number, inactive: number): number {
  const runtimeUs = settings.rtRuntimeUs[0];
  const limit = runtimeUs < 0 ? WHOLE_CPU : bandwidthOf(runtimeUs, settings.rtPeriodUs[0]);
  const own = task.dlBandwidth[t];
  if (model.isLinux612) return (Math.max(reserved - inactive, own) * inverseOfLimit()) / WHOLE_CPU;
  return Math.max(WHOLE_CPU - limit + reserved - inactive, own * inverseOfLimit()) / WHOLE_CPU;
}

/**
 * Sets how much runtime a nanosecond costs the running task, and returns for how long that holds.
 * Other CPUs' bandwidth is read without a lock: whoever changes it calls `noteBandwidthChange`.
 */
export function updateRate(cpu: number, t: Task): number {
  const partition = partitionOf(cpu);
  const retained = retainedIn(partition);
  let total = retained.bandwidth;
  let untilNs = retained.untilNs;
  let inactive = 0;
  for (const other of peekTasks()) {
    const bandwidth = task.dlBandwidth[other];
    if (bandwidth === 0 || !maskHas(...partition, task.cpu[other])) continue;
    total += bandwidth;
    const isAsleep = task.blockedBy[other] & (Blocked.Sleeping | Blocked.Stopped);
    if (task.cpu[other] !== cpu || !isAsleep) continue;
    if (zeroLagNs(other) <= core.nowNs) inactive += bandwidth;
    else untilNs = Math.min(untilNs, zeroLagNs(other));
  }
  // As measured on 6.12.107, where the fair server is taken off the spare bandwidth twice.
  const reserved = total / Math.max(sizeOfMask(...partition), 1) + 2 * serverBandwidth();
  task.dlRate[t] = Math.min(rateOf(t, reserved, inactive), 1);
  return untilNs - core.nowNs;
}
