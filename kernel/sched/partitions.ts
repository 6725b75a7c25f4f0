// Partitions of the CPUs, and how much deadline bandwidth each has given out.
// A deadline task stays within one partition.
import { core } from "../../machine/core.ts";
import { intersection, isEmpty, type Mask, maskHas, maskToList } from "../../machine/cpu-mask.ts";
import { perCpu } from "../../machine/ram.ts";
import { Errno } from "../abi/errno.ts";
import { bandwidthOf, WHOLE_CPU } from "../abi/sched.ts";
import { cpuState, onlineOf } from "../cpu.ts";
import { assertHeld } from "../spinlock.ts";
import { settings } from "../sysctl.ts";
import { allTasks, type Task, task, taskListLock } from "../task.ts";

/** The online CPUs of the partition that `cpu` is in. */
export function partitionOf(cpu: number): Mask {
  const q = perCpu(cpu);
  return onlineOf([cpuState.partitionLow[q], cpuState.partitionHigh[q]]);
}

export function coversPartition([low, high]: Mask, cpu: number): boolean {
  return isEmpty(intersection(partitionOf(cpu), [~low, ~high]));
}

/** A deadline task's allowed CPUs are its partition's, whereas its `cpu` may be in transit. */
function deadlineTasksIn([low, high]: Mask): Task[] {
  return allTasks().filter(
    (t) =>
      task.dlBandwidth[t] > 0 && ((task.allowedLow[t] & low) | (task.allowedHigh[t] & high)) !== 0,
  );
}

/**
 * With real-time throttling off, Linux admits anything. So does the whole machine here, but a
 * partition is a reservation, and is never promised more than its CPUs can do.
 */
function limitPerCpu(cpu: number): number {
  const q = perCpu(cpu);
  if (settings.rtRuntimeUs[0] >= 0)
    return bandwidthOf(settings.rtRuntimeUs[0], settings.rtPeriodUs[0]);
  const size = maskToList(cpuState.partitionLow[q], cpuState.partitionHigh[q]).length;
  return size === core.cpuCount || !settings.limitsPartitions[0] ? Infinity : WHOLE_CPU;
}

/** Whether the partition of `cpu` could carry `extraBandwidth` more, less the CPU `without`. */
export function partitionFits(cpu: number, extraBandwidth: number, without = -1): boolean {
  assertHeld(taskListLock);
  const partition = partitionOf(cpu);
  const cpus = maskToList(...partition).filter((member) => member !== without);
  const limit = limitPerCpu(cpu);
  if (limit === Infinity && cpus.length > 0) return true;
  const speed = cpus.reduce((sum, member) => sum + cpuState.speed[perCpu(member)], 0);
  const used = deadlineTasksIn(partition).reduce((sum, t) => sum + task.dlBandwidth[t], 0);
  return used + extraBandwidth <= (cpus.length === 0 ? 0 : limit * speed);
}

/**
 * Makes these CPUs a partition, and takes them out of the ones that they were in.
 * Returns 0, or -EBUSY if a deadline task lives in any of those.
 */
export function createPartition([low, high]: Mask): number {
  assertHeld(taskListLock);
  const members = maskToList(low, high);
  if (members.some((cpu) => deadlineTasksIn(partitionOf(cpu)).length > 0)) return -Errno.EBUSY;
  for (let cpu = 0; cpu < core.cpuCount; cpu++) {
    const q = perCpu(cpu);
    const isMember = maskHas(low, high, cpu);
    cpuState.partitionLow[q] = isMember ? low : cpuState.partitionLow[q] & ~low;
    cpuState.partitionHigh[q] = isMember ? high : cpuState.partitionHigh[q] & ~high;
  }
  return 0;
}
