// Which CPUs a task may use now, and whether it keeps its CPU from running ahead.
// The caller holds the task's run-queue lock throughout.
import { core } from "../../machine/core.ts";
import { firstOfMask, listToMask, maskHas, maskOfFirst } from "../../machine/cpu-mask.ts";
import { perCpu } from "../../machine/ram.ts";
import { Policy } from "../abi/sched.ts";
import { cpuState, topology } from "../cpus.ts";
import { Blocked, Event } from "../interface/events.ts";
import { type Task, task } from "../task.ts";
import { isTraced, trace } from "../trace.ts";
import { ClassId } from "./class.ts";
import { isAllowed, rq } from "./rq.ts";

function isLocal(cpu: number, t: Task): boolean {
  if (task.hasBegunExit[t]) return true;
  const isAtHome = task.home[t] === cpu && !task.isMigratory[t] && isAllowed(t, cpu);
  const isQuiet = task.watchers[t] === 0 && (task.blockedBy[t] & Blocked.Dead) === 0;
  return task.isDeclaredLocal[t] !== 0 && isAtHome && isQuiet;
}

export function countAsGlobal(cpu: number, t: Task, isGlobal: boolean): void {
  const count = isGlobal ? 1 : 0;
  rq.globalTasks[perCpu(cpu)] += count - task.isCountedGlobal[t];
  task.isCountedGlobal[t] = count;
}

export function updateLocality(cpu: number, t: Task): void {
  countAsGlobal(cpu, t, !isLocal(cpu, t));
}

function setAllowed(cpu: number, t: Task, low: number, high: number): void {
  const hasSeveral =
    (low & (low - 1)) !== 0 || (high & (high - 1)) !== 0 || (low !== 0 && high !== 0);
  const isMigratory = hasSeveral ? 1 : 0;
  if (task.blockedBy[t] === 0) rq.migratoryTasks[perCpu(cpu)] += isMigratory - task.isMigratory[t];
  task.isMigratory[t] = isMigratory;
  task.allowedLow[t] = low;
  task.allowedHigh[t] = high;
  updateLocality(cpu, t);
  if (isTraced(Event.Allowed)) trace(Event.Allowed, task.pid[t], low, high, task.policy[t]);
}

/**
 * Derives the allowed CPUs from the mask. As on Linux, a task whose CPUs are all offline keeps its
 * mask for as long as it sleeps, and loses it when it needs a CPU.
 */
export function updateAllowed(cpu: number, t: Task, needsCpu: boolean): void {
  const onlineLow = topology.onlineLow[0];
  const onlineHigh = topology.onlineHigh[0];
  if (needsCpu && ((task.maskLow[t] & onlineLow) | (task.maskHigh[t] & onlineHigh)) === 0) {
    [task.maskLow[t], task.maskHigh[t]] = maskOfFirst(core.cpuCount);
  }
  let low = task.maskLow[t] & onlineLow;
  let high = task.maskHigh[t] & onlineHigh;
  if (task.policy[t] === Policy.SCHED_DEADLINE) {
    const partitionLow = low & cpuState.partitionLow[perCpu(cpu)];
    const partitionHigh = high & cpuState.partitionHigh[perCpu(cpu)];
    if ((partitionLow | partitionHigh) !== 0) [low, high] = [partitionLow, partitionHigh];
  } else if (task.schedClass[t] === ClassId.Fair && (low | high) !== 0) {
    // Nothing balances fair tasks onto an isolated CPU, or between two of them.
    const sharedLow = low & ~topology.isolatedLow[0];
    const sharedHigh = high & ~topology.isolatedHigh[0];
    if ((sharedLow | sharedHigh) !== 0) [low, high] = [sharedLow, sharedHigh];
    else [low, high] = listToMask([maskHas(low, high, cpu) ? cpu : firstOfMask(low, high)]);
  }
  setAllowed(cpu, t, low, high);
}
