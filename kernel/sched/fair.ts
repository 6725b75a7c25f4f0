// SCHED_OTHER, SCHED_BATCH and SCHED_IDLE: weighted fair sharing by virtual runtime, as in CFS.
// The list is sorted by virtual runtime, except that the head keeps its place for its slice.
import { core } from "../../machine/core.ts";
import { definePerCpu, FLOAT, INT, perCpu } from "../../machine/ram.ts";
import { MIN_NICE, Policy } from "../abi/sched.ts";
import { cpuState } from "../cpus.ts";
import { Rank } from "../interface/events.ts";
import { settings } from "../sysctl.ts";
import { type Task, task } from "../task.ts";
import type { SchedClass } from "./class.ts";
import { insertAfter, unlink } from "./list.ts";
import { isAllowed, rq } from "./rq.ts";

const NICE_0_WEIGHT = 1024;
const IDLE_POLICY_WEIGHT = 3;
/** Linux's weights for nice -20 to 19: each step is worth about a tenth of the CPU. */
const WEIGHTS = [
  88761, 71755, 56483, 46273, 36291, 29154, 23254, 18705, 14949, 11916, 9548, 7620, 6100, 4904,
  3906, 3121, 2501, 1991, 1586, 1277, 1024, 820, 655, 526, 423, 335, 272, 215, 172, 137, 110, 87,
  70, 56, 45, 36, 29, 23, 18, 15,
];
/** What a running real-time task adds to a CPU's load: more than any fair tasks could. */
const REAL_TIME_LOAD = 2 ** 40;

export const fair = definePerCpu({
  head: INT,
  tail: INT,
  tasks: INT,
  weight: FLOAT,
  /** Never decreases. Newcomers and sleepers are placed relative to it. */
  minVruntimeNs: FLOAT,
});

export function weightOf(t: Task): number {
  return task.policy[t] === Policy.SCHED_IDLE
    ? IDLE_POLICY_WEIGHT
    : WEIGHTS[task.nice[t] - MIN_NICE];
}

export function fairLoad(cpu: number): number {
  const q = perCpu(cpu);
  return fair.weight[q] + (rq.topRank[q] < Rank.Fair ? REAL_TIME_LOAD : 0);
}

/** Its share of the scheduling period, among the tasks that are queued now. */
export function fairSliceNs(cpu: number, t: Task): number {
  const q = perCpu(cpu);
  const granularityNs = settings.fairMinGranularityNs[0];
  const periodNs = Math.max(settings.fairLatencyNs[0], fair.tasks[q] * granularityNs);
  const share = task.weight[t] / Math.max(fair.weight[q], task.weight[t]);
  return Math.max(Math.floor(periodNs * share), granularityNs);
}

/** Inserts by virtual runtime, but never ahead of `floor`. */
function insertSorted(q: number, t: Task, floor: Task): void {
  let before = fair.tail[q];
  while (before !== floor && task.vruntimeNs[before] > task.vruntimeNs[t]) {
    before = task.previous[before];
  }
  insertAfter(fair.head, q, before, t);
}

function endSlice(cpu: number, t: Task): number {
  task.sliceUsedNs[t] = 0;
  unlink(fair.head, perCpu(cpu), t);
  insertSorted(perCpu(cpu), t, 0);
  return 0;
}

function preempts(t: Task, running: Task): boolean {
  if (task.policy[t] === Policy.SCHED_IDLE) return false;
  if (task.policy[running] === Policy.SCHED_IDLE) return true;
  // A child waits for its parent, so that a shell can finish its line.
  const isChild = task.lastCpu[t] < 0 && task.cpu[running] === core.cpu;
  if (task.policy[t] === Policy.SCHED_BATCH || isChild) return false;
  const marginNs = (settings.fairWakeupGranularityNs[0] * NICE_0_WEIGHT) / task.weight[t];
  return task.vruntimeNs[running] - task.vruntimeNs[t] > marginNs;
}

function enqueue(cpu: number, t: Task, atHead: boolean): void {
  const q = perCpu(cpu);
  const head = fair.head[q];
  task.weight[t] = weightOf(t);
  fair.tasks[q]++;
  fair.weight[q] += task.weight[t];
  if (atHead) insertAfter(fair.head, q, 0, t);
  else if (head === 0 || head !== cpuState.current[q]) insertSorted(q, t, 0);
  else if (!preempts(t, head)) insertSorted(q, t, head);
  else {
    endSlice(cpu, head);
    insertAfter(fair.head, q, 0, t);
  }
}

export const fairClass: SchedClass = {
  wake(cpu, t) {
    // A sleeper is owed at most half a period, however long it slept.
    const floorNs = fair.minVruntimeNs[perCpu(cpu)] - settings.fairLatencyNs[0] / 2;
    task.vruntimeNs[t] = Math.max(task.vruntimeNs[t], floorNs);
    task.sliceUsedNs[t] = 0;
    return 0;
  },
  selectCpu(cpu, t) {
    let bestCpu = cpu;
    let bestLoad = isAllowed(t, cpu) ? fairLoad(cpu) : Infinity;
    for (let other = 0; other < core.cpuCount && bestLoad > 0; other++) {
      if (isAllowed(t, other) && fairLoad(other) < bestLoad) {
        bestCpu = other;
        bestLoad = fairLoad(other);
      }
    }
    return bestCpu;
  },
  enqueue,
  dequeue(cpu, t) {
    const q = perCpu(cpu);
    fair.tasks[q]--;
    fair.weight[q] -= task.weight[t];
    unlink(fair.head, q, t);
  },
  first: (cpu) => fair.head[perCpu(cpu)],
  after: (_cpu, t) => task.next[t],
  charge(cpu, t, ranNs) {
    const q = perCpu(cpu);
    task.sliceUsedNs[t] += ranNs;
    task.vruntimeNs[t] += (ranNs * NICE_0_WEIGHT) / task.weight[t];
    const other = fair.head[q] === t ? task.next[t] : fair.head[q];
    const leastNs = Math.min(task.vruntimeNs[t], other === 0 ? Infinity : task.vruntimeNs[other]);
    fair.minVruntimeNs[q] = Math.max(fair.minVruntimeNs[q], leastNs);
  },
  sliceLeftNs: (cpu, t) =>
    fair.tasks[perCpu(cpu)] > 1 ? fairSliceNs(cpu, t) - task.sliceUsedNs[t] : Infinity,
  expire: endSlice,
  yield(cpu, t) {
    endSlice(cpu, t);
    const other = task.next[t];
    if (fair.head[perCpu(cpu)] === t && other !== 0) {
      unlink(fair.head, perCpu(cpu), t);
      insertAfter(fair.head, perCpu(cpu), other, t);
    }
    return 0;
  },
};
