// Linux 6.1's fair class, CFS: the task with the least virtual runtime runs.
// The list is sorted by virtual runtime, except that the head keeps its place for its slice.
import { definePerCpu, FLOAT, perCpu } from "../../machine/ram.ts";
import { cpuState } from "../cpu.ts";
import type { Subsystem } from "../hooks.ts";
import { model } from "../model.ts";
import { settings } from "../sysctl.ts";
import { type Task, task } from "../task.ts";
import { insertAfter, removeFromList } from "./class.ts";
import { FairClass, fair, preemptsByPolicy, SLICE_RANGE, scaled, toVirtualNs } from "./fair.ts";

const cfs = definePerCpu({
  /** Never decreases. Newcomers and sleepers are placed relative to it. */
  minVruntimeNs: FLOAT,
});

/** Its share of the scheduling period, among the tasks that are queued now. */
function sliceNs(cpu: number, t: Task): number {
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

/** Whether `t` has had so much less than `other` that it may not be kept waiting for it. */
function isFarBehind(t: Task, other: Task): boolean {
  const marginNs = toVirtualNs(t, settings.fairWakeupGranularityNs[0]);
  return task.vruntimeNs[other] - task.vruntimeNs[t] > marginNs;
}

class CfsClass extends FairClass {
  intervalNs(cpu: number, t: Task): number {
    return sliceNs(cpu, t);
  }

  protected place(cpu: number, t: Task): void {
    // A sleeper is owed at most half a period, however long it slept.
    const floorNs = cfs.minVruntimeNs[perCpu(cpu)] - settings.fairLatencyNs[0] / 2;
    task.vruntimeNs[t] = Math.max(task.vruntimeNs[t], floorNs);
    task.sliceUsedNs[t] = 0;
  }

  protected insert(cpu: number, t: Task, atHead: boolean): void {
    const q = perCpu(cpu);
    const head = fair.head[q];
    if (atHead) insertAfter(fair.head, q, 0, t);
    else if (head === 0 || head !== cpuState.current[q]) insertSorted(q, t, 0);
    else if (!(preemptsByPolicy(t, head) ?? isFarBehind(t, head))) insertSorted(q, t, head);
    else {
      this.endTurn(cpu, head);
      insertAfter(fair.head, q, 0, t);
    }
  }

  protected advance(cpu: number, t: Task, ranNs: number): void {
    const q = perCpu(cpu);
    task.sliceUsedNs[t] += ranNs;
    task.vruntimeNs[t] += toVirtualNs(t, ranNs);
    const other = fair.head[q] === t ? task.next[t] : fair.head[q];
    const leastNs = Math.min(task.vruntimeNs[t], other === 0 ? Infinity : task.vruntimeNs[other]);
    cfs.minVruntimeNs[q] = Math.max(cfs.minVruntimeNs[q], leastNs);
  }

  protected turnLeftNs(cpu: number, t: Task): number {
    return fair.tasks[perCpu(cpu)] > 1 ? sliceNs(cpu, t) - task.sliceUsedNs[t] : Infinity;
  }

  protected endTurn(cpu: number, t: Task): void {
    task.sliceUsedNs[t] = 0;
    removeFromList(fair.head, perCpu(cpu), t);
    insertSorted(perCpu(cpu), t, 0);
  }

  /** The next task gets the CPU only if that is not too unfair to the caller. */
  yield(cpu: number, t: Task): number {
    const q = perCpu(cpu);
    this.endTurn(cpu, t);
    const other = task.next[t];
    if (fair.head[q] === t && other !== 0 && (model.isVersion1 || !isFarBehind(t, other))) {
      removeFromList(fair.head, q, t);
      insertAfter(fair.head, q, other, t);
    }
    return 0;
  }

  initTask(t: Task): void {
    task.vruntimeNs[t] = -Infinity;
  }

  /** Each CPU has its own virtual time. A task takes along only how far it is ahead or behind. */
  migrate(cpu: number, t: Task, isLeaving: boolean): void {
    const minNs = cfs.minVruntimeNs[perCpu(cpu)];
    task.vruntimeNs[t] += isLeaving ? -minNs : minNs;
  }
}

export const cfsScheduling: Subsystem = {
  linux: "6.1",
  schedClass: new CfsClass(),
  settings: {
    "kernel.sched_latency_ns": [settings.fairLatencyNs, SLICE_RANGE, scaled(6e6)],
    "kernel.sched_min_granularity_ns": [settings.fairMinGranularityNs, SLICE_RANGE, scaled(75e4)],
    "kernel.sched_wakeup_granularity_ns": [settings.fairWakeupGranularityNs, [0, 1e9], scaled(1e6)],
  },
};
