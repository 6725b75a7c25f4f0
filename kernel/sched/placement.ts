// Where a deadline or real-time task should go. These read other run queues without their locks:
// on `live` the answer may be stale, and the CPU that receives the task then passes it on.
import { core } from "../../machine/core.ts";
import { firstOfMask } from "../../machine/cpu-mask.ts";
import { perCpu } from "../../machine/ram.ts";
import { Rank } from "../interface/events.ts";
import { type Task, task } from "../task.ts";
import { isAllowed, rq } from "./rq.ts";

/** The allowed CPU with the least urgent work, if the task would preempt that work; else -1. */
export function findLowestCpu(t: Task): number {
  let lowestCpu = -1;
  let lowestRank = task.rank[t];
  const isRealTime = lowestRank >= 0 && lowestRank < Rank.Fair;
  for (let cpu = 0; cpu < core.cpuCount && lowestRank !== Rank.Idle; cpu++) {
    const q = perCpu(cpu);
    if (rq.topRank[q] > lowestRank && isAllowed(t, cpu) && !(isRealTime && rq.isRtThrottled[q])) {
      lowestCpu = cpu;
      lowestRank = rq.topRank[q];
    }
  }
  return lowestCpu;
}

/**
 * As on Linux, a task stays where it last ran if it would preempt there, even though another CPU
 * idles. It goes elsewhere instead of preempting a real-time task that cannot move.
 */
export function selectByRank(cpu: number, t: Task): number {
  const q = perCpu(cpu);
  const mayStay = isAllowed(t, cpu);
  if (mayStay && task.rank[t] < rq.topRank[q] && !rq.isRtThrottled[q]) {
    if (rq.topRank[q] >= Rank.Fair || task.isMigratory[rq.top[q]]) return cpu;
  }
  const lowestCpu = findLowestCpu(t);
  if (lowestCpu >= 0) return lowestCpu;
  return mayStay ? cpu : firstOfMask(task.allowedLow[t], task.allowedHigh[t]);
}
