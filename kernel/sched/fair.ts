// SCHED_OTHER, SCHED_BATCH and SCHED_IDLE: weighted fair sharing by virtual runtime, as in CFS.
// The list is sorted by virtual runtime, except that the head keeps its place for its slice.
import { core } from "../../machine/core.ts";
import {
  firstOfMask,
  intersection,
  isEmpty,
  listToMask,
  type Mask,
  maskHas,
} from "../../machine/cpu-mask.ts";
import { definePerCpu, FLOAT, INT, perCpu } from "../../machine/ram.ts";
import { Policy } from "../abi/sched.ts";
import { cpuState, topology } from "../cpu.ts";
import type { Subsystem } from "../hooks.ts";
import { CpuTimer, initTimer, isTimerArmed, startTimer, timerOfCpu } from "../hrtimer.ts";
import { KernelTimer, Prio, Rank, TimerMode } from "../interface/events.ts";
import { settings } from "../sysctl.ts";
import { type Task, task } from "../task.ts";
import { moveAndReturn } from "./balance.ts";
import { type Attributes, insertAfter, removeFromList, type SchedClass } from "./class.ts";
import { onRunQueue } from "./core.ts";
import { isAllowed, rq } from "./rq.ts";

const NICE_0_WEIGHT = 1024;
/** What a running real-time task adds to a CPU's load: more than any fair tasks could. */
const REAL_TIME_LOAD = 2 ** 40;
const BALANCE_INTERVAL_NS = 8e6;
/** Bounds the work of one round of balancing on a long queue. */
const BALANCE_CANDIDATES = 16;

const fair = definePerCpu({
  head: INT,
  tail: INT,
  tasks: INT,
  weight: FLOAT,
  /** Never decreases. Newcomers and sleepers are placed relative to it. */
  minVruntimeNs: FLOAT,
});

function fairLoad(cpu: number): number {
  const q = perCpu(cpu);
  return fair.weight[q] + (rq.topRank[q] < Rank.Fair ? REAL_TIME_LOAD : 0);
}

/** Its share of the scheduling period, among the tasks that are queued now. */
function fairSliceNs(cpu: number, t: Task): number {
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

function endSlice(cpu: number, t: Task): void {
  task.sliceUsedNs[t] = 0;
  removeFromList(fair.head, perCpu(cpu), t);
  insertSorted(perCpu(cpu), t, 0);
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

function findLightestCpu(cpu: number, t: Task): number {
  let bestCpu = cpu;
  let bestLoad = isAllowed(t, cpu) ? fairLoad(cpu) : Infinity;
  for (let other = 0; other < core.cpuCount && bestLoad > 0; other++) {
    if (isAllowed(t, other) && fairLoad(other) < bestLoad) {
      bestCpu = other;
      bestLoad = fairLoad(other);
    }
  }
  return bestCpu;
}

/** Moves one waiting task, if that makes the loads of two CPUs more even. */
function moveOne(cpu: number): void {
  let t = fair.head[perCpu(cpu)];
  for (let tried = 0; t !== 0 && tried < BALANCE_CANDIDATES; t = task.next[t]) {
    if (!task.isMigratory[t] || task.isOnCpu[t] || t === rq.top[perCpu(cpu)]) continue;
    tried++;
    const target = findLightestCpu(cpu, t);
    if (fairLoad(target) + task.weight[t] < fairLoad(cpu)) {
      moveAndReturn(cpu, t, target, cpu);
      return;
    }
  }
}

function armBalanceTimer(cpu: number): void {
  const x = timerOfCpu(cpu, CpuTimer.Balance);
  if (fair.tasks[perCpu(cpu)] === 0 || isTimerArmed(x)) return;
  startTimer(x, BALANCE_INTERVAL_NS, TimerMode.Rel | TimerMode.Pinned, cpu);
}

function balance(cpu: number): void {
  moveOne(cpu);
  if (rq.isOverloaded[perCpu(cpu)]) armBalanceTimer(cpu);
}

class FairClass implements SchedClass {
  readonly policies = [Policy.SCHED_OTHER, Policy.SCHED_BATCH, Policy.SCHED_IDLE];
  readonly usesNice = true;
  readonly mayFork = true;
  readonly lastPrio = Prio.None;
  readonly isTimeShared = true;
  readonly keepsPlace = false;

  isValid({ priority }: Attributes): boolean {
    return priority === 0;
  }

  basePrio(t: Task): number {
    return Prio.Nice0 + task.nice[t];
  }

  intervalNs(cpu: number, t: Task): number {
    return fairSliceNs(cpu, t);
  }

  rankOf(): number {
    return Rank.Fair;
  }

  switchedTo(cpu: number, t: Task): void {
    this.wake(cpu, t);
  }

  requeuesAtHead(_isLowered: boolean, wasFirstInClass: boolean): boolean {
    return wasFirstInClass;
  }

  /** Nothing balances fair tasks onto an isolated CPU, or between two of them. */
  balancedCpus(cpu: number, mask: Mask): Mask {
    const shared = intersection(mask, [~topology.isolatedLow[0], ~topology.isolatedHigh[0]]);
    if (!isEmpty(shared) || isEmpty(mask)) return shared;
    return listToMask([maskHas(...mask, cpu) ? cpu : firstOfMask(...mask)]);
  }

  wake(cpu: number, t: Task): number {
    // A sleeper is owed at most half a period, however long it slept.
    const floorNs = fair.minVruntimeNs[perCpu(cpu)] - settings.fairLatencyNs[0] / 2;
    task.vruntimeNs[t] = Math.max(task.vruntimeNs[t], floorNs);
    task.sliceUsedNs[t] = 0;
    return 0;
  }

  selectCpu(cpu: number, t: Task): number {
    return findLightestCpu(cpu, t);
  }

  enqueue(cpu: number, t: Task, atHead: boolean): void {
    const q = perCpu(cpu);
    const head = fair.head[q];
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

  dequeue(cpu: number, t: Task): void {
    const q = perCpu(cpu);
    fair.tasks[q]--;
    fair.weight[q] -= task.weight[t];
    removeFromList(fair.head, q, t);
  }

  first(cpu: number): Task {
    return fair.head[perCpu(cpu)];
  }

  after(_cpu: number, t: Task): Task {
    return task.next[t];
  }

  charge(cpu: number, t: Task, ranNs: number): void {
    const q = perCpu(cpu);
    task.sliceUsedNs[t] += ranNs;
    task.vruntimeNs[t] += (ranNs * NICE_0_WEIGHT) / task.weight[t];
    const other = fair.head[q] === t ? task.next[t] : fair.head[q];
    const leastNs = Math.min(task.vruntimeNs[t], other === 0 ? Infinity : task.vruntimeNs[other]);
    fair.minVruntimeNs[q] = Math.max(fair.minVruntimeNs[q], leastNs);
  }

  sliceLeftNs(cpu: number, t: Task): number {
    return fair.tasks[perCpu(cpu)] > 1 ? fairSliceNs(cpu, t) - task.sliceUsedNs[t] : Infinity;
  }

  tick(cpu: number, t: Task): number {
    if (this.sliceLeftNs(cpu, t) <= 0) endSlice(cpu, t);
    return 0;
  }

  yield(cpu: number, t: Task): number {
    endSlice(cpu, t);
    const other = task.next[t];
    if (fair.head[perCpu(cpu)] === t && other !== 0) {
      removeFromList(fair.head, perCpu(cpu), t);
      insertAfter(fair.head, perCpu(cpu), other, t);
    }
    return 0;
  }

  initCpu(cpu: number): void {
    initTimer(timerOfCpu(cpu, CpuTimer.Balance), KernelTimer.load_balance, cpu);
  }

  initTask(t: Task): void {
    task.vruntimeNs[t] = -Infinity;
  }

  /** Each CPU has its own virtual time. A task takes along only how far it is ahead or behind. */
  migrate(cpu: number, t: Task, isLeaving: boolean): void {
    const minNs = fair.minVruntimeNs[perCpu(cpu)];
    task.vruntimeNs[t] += isLeaving ? -minNs : minNs;
  }

  onOverload(cpu: number): void {
    armBalanceTimer(cpu);
  }
}

/** Linux scales these times with the logarithm of the CPU count, up to 8 CPUs. */
function scaled(baseNs: number): () => number {
  return () => baseNs * (1 + Math.floor(Math.log2(Math.min(core.cpuCount, 8))));
}

const SLICE_RANGE = [1e5, 1e9] as const;

export const fairScheduling: Subsystem = {
  schedClass: new FairClass(),
  timers: { load_balance: onRunQueue(balance) },
  settings: {
    "kernel.sched_latency_ns": [settings.fairLatencyNs, SLICE_RANGE, scaled(6e6)],
    "kernel.sched_min_granularity_ns": [settings.fairMinGranularityNs, SLICE_RANGE, scaled(75e4)],
    "kernel.sched_wakeup_granularity_ns": [settings.fairWakeupGranularityNs, [0, 1e9], scaled(1e6)],
  },
};
