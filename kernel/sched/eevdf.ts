// Linux 6.12's fair class, EEVDF: of the tasks that have had no more than their share, the one with
// the earliest virtual deadline runs. Only the head of the list is in order; a pick looks at all.
//
// A task's lag is the queue's average virtual runtime less its own. It is eligible unless that is
// negative. One that falls asleep in debt is "delayed": it counts on until it would be picked.
import { definePerCpu, FLOAT, INT, perCpu, unlink } from "../../machine/ram.ts";
import { cpuState } from "../cpu.ts";
import type { Subsystem } from "../hooks.ts";
import { Blocked } from "../interface/events.ts";
import { settings } from "../sysctl.ts";
import { type Task, task } from "../task.ts";
import { type Attributes, insertAfter, removeFromList } from "./class.ts";
import {
  FairClass,
  fair,
  NICE_0_WEIGHT,
  preemptsByPolicy,
  SLICE_RANGE,
  scaled,
  toVirtualNs,
} from "./fair.ts";
import { chargeServer, serverLeftNs, startServer, stopServer } from "./fair-server.ts";
import { withTask } from "./rq.ts";

const MIN_SLICE_NS = 1e5;
const MAX_SLICE_NS = 1e8;
/** Lag is bounded by two slices, or by this: a tick of Debian's kernel. */
const LEAST_LAG_LIMIT_NS = 4e6;
/** Virtual times are not whole, so that equal ones may differ by a rounding error. */
const TOLERANCE_NS = 1;

const eevdf = definePerCpu({
  firstDelayed: INT,
  /** Whether the head may finish its slice, even once it is no longer eligible. */
  isProtected: INT,
  /** Whether the head has reached its deadline, and got the next. */
  isSliceOver: INT,
  /** What the average was when the queue last had a task. */
  averageNs: FLOAT,
});

function sliceOf(t: Task): number {
  return task.customSliceNs[t] || settings.fairBaseSliceNs[0];
}

/** Of the tasks that `findAverage` has just counted. */
const counted = { weight: 0 };

function findAverage(q: number): number {
  const originNs = eevdf.averageNs[q];
  let sum = 0;
  let weight = 0;
  for (let t = fair.head[q]; t !== 0; t = task.next[t]) {
    sum += (task.vruntimeNs[t] - originNs) * task.weight[t];
    weight += task.weight[t];
  }
  for (let t = eevdf.firstDelayed[q]; t !== 0; t = task.nextDelayed[t]) {
    sum += (task.vruntimeNs[t] - originNs) * task.weight[t];
    weight += task.weight[t];
  }
  counted.weight = weight;
  if (weight > 0) eevdf.averageNs[q] += sum / weight;
  return eevdf.averageNs[q];
}

function isEligible(t: Task, averageNs: number): boolean {
  return task.vruntimeNs[t] <= averageNs + TOLERANCE_NS;
}

function isEarlier(t: Task, other: Task): boolean {
  return other === 0 || task.virtualDeadlineNs[t] < task.virtualDeadlineNs[other];
}

function saveLag(t: Task, averageNs: number): void {
  const limitNs = toVirtualNs(t, Math.max(2 * sliceOf(t), LEAST_LAG_LIMIT_NS));
  task.lagNs[t] = Math.min(Math.max(averageNs - task.vruntimeNs[t], -limitNs), limitNs);
}

/** A sleep pays off debt, but earns nothing. */
function endDelay(q: number, t: Task): void {
  saveLag(t, findAverage(q));
  task.lagNs[t] = Math.min(task.lagNs[t], 0);
  task.isDelayed[t] = 0;
  eevdf.firstDelayed[q] = unlink(eevdf.firstDelayed[q], task.nextDelayed, t);
}

/** May be a delayed task. 0 if there is none at all. */
function findBest(q: number): Task {
  const averageNs = findAverage(q);
  let best = 0;
  for (let t = fair.head[q]; t !== 0; t = task.next[t])
    if (isEligible(t, averageNs) && isEarlier(t, best)) best = t;
  for (let t = eevdf.firstDelayed[q]; t !== 0; t = task.nextDelayed[t])
    if (isEligible(t, averageNs) && isEarlier(t, best)) best = t;
  return best || eevdf.firstDelayed[q] || fair.head[q];
}

function putFirst(q: number, t: Task): void {
  removeFromList(fair.head, q, t);
  insertAfter(fair.head, q, 0, t);
  eevdf.isSliceOver[q] = 0;
  // As on Linux, a task that is picked again while it runs gets no new protection.
  eevdf.isProtected[q] = t === cpuState.current[q] ? 0 : 1;
}

function pick(q: number): void {
  let best = findBest(q);
  for (; task.isDelayed[best]; best = findBest(q)) endDelay(q, best);
  if (best !== 0) putFirst(q, best);
}

/** Gives a task that is not queued its virtual runtime and its deadline. */
function restoreLag(q: number, t: Task): void {
  const averageNs = findAverage(q);
  const { weight } = counted;
  // Joining moves the average towards the task, so its lag is inflated to make up for that.
  const lagNs = weight === 0 ? 0 : (task.lagNs[t] * (weight + task.weight[t])) / weight;
  const sliceNs = task.lastCpu[t] < 0 ? sliceOf(t) / 2 : sliceOf(t);
  task.vruntimeNs[t] = averageNs - lagNs;
  task.virtualDeadlineNs[t] = task.vruntimeNs[t] + (task.sliceLeftNs[t] || toVirtualNs(t, sliceNs));
}

function timeToDeadlineNs(t: Task): number {
  const leftNs = task.virtualDeadlineNs[t] - task.vruntimeNs[t];
  return Math.round((leftNs * task.weight[t]) / NICE_0_WEIGHT);
}

function renewDeadline(t: Task): void {
  const sliceNs = toVirtualNs(t, sliceOf(t));
  const lateNs = Math.max(task.vruntimeNs[t] - task.virtualDeadlineNs[t], 0);
  task.virtualDeadlineNs[t] += (Math.floor(lateNs / sliceNs + 1e-6) + 1) * sliceNs;
}

function hasRivals(q: number): boolean {
  return fair.tasks[q] > 1 || eevdf.firstDelayed[q] !== 0;
}

/** A task with a shorter slice may cut the running one's short. */
function preempts(q: number, t: Task, running: Task): boolean {
  const averageNs = findAverage(q);
  const isRunningEligible = isEligible(running, averageNs);
  const isShorter = sliceOf(t) < sliceOf(running) && isEligible(t, averageNs);
  if (isShorter && (isEarlier(t, running) || !isRunningEligible)) eevdf.isProtected[q] = 0;
  return !(eevdf.isProtected[q] && isRunningEligible) && findBest(q) === t;
}

class EevdfClass extends FairClass {
  setParameters(t: Task, { runtimeNs }: Attributes): void {
    task.customSliceNs[t] = runtimeNs && Math.min(Math.max(runtimeNs, MIN_SLICE_NS), MAX_SLICE_NS);
  }

  parametersOf(t: Task): Partial<Attributes> {
    return { runtimeNs: sliceOf(t) };
  }

  intervalNs(_cpu: number, t: Task): number {
    return sliceOf(t);
  }

  protected place(_cpu: number, t: Task): void {
    task.sliceLeftNs[t] = 0;
  }

  protected insert(cpu: number, t: Task, atHead: boolean): void {
    const q = perCpu(cpu);
    const head = fair.head[q];
    if (head === 0) startServer(cpu);
    const isStillInDebt = task.isDelayed[t] && task.vruntimeNs[t] >= findAverage(q);
    if (task.isDelayed[t]) endDelay(q, t);
    if (!isStillInDebt) restoreLag(q, t);
    insertAfter(fair.head, q, fair.tail[q], t);
    if (atHead) {
      putFirst(q, t);
      eevdf.isProtected[q] = 1;
    } else if (head === 0 || head !== cpuState.current[q]) pick(q);
    else if (preemptsByPolicy(t, head) ?? preempts(q, t, head)) putFirst(q, t);
  }

  protected override remove(cpu: number, t: Task): void {
    const q = perCpu(cpu);
    const averageNs = findAverage(q);
    const wasHead = fair.head[q] === t;
    super.remove(cpu, t);
    saveLag(t, averageNs);
    task.sliceLeftNs[t] = task.virtualDeadlineNs[t] - task.vruntimeNs[t];
    if (task.blockedBy[t] === Blocked.Sleeping && !isEligible(t, averageNs)) {
      task.isDelayed[t] = 1;
      task.nextDelayed[t] = eevdf.firstDelayed[q];
      eevdf.firstDelayed[q] = t;
    }
    if (wasHead) pick(q);
    if (fair.head[q] === 0) stopServer(cpu);
  }

  /** Its lag and its slice stay the same in real time, and so does the average. */
  protected override reweigh(cpu: number, t: Task, weight: number): void {
    if (weight === task.weight[t]) return;
    const averageNs = findAverage(perCpu(cpu));
    for (const field of [task.vruntimeNs, task.virtualDeadlineNs])
      field[t] = averageNs + ((field[t] - averageNs) * task.weight[t]) / weight;
  }

  protected advance(cpu: number, t: Task, ranNs: number): void {
    const q = perCpu(cpu);
    chargeServer(cpu, ranNs);
    task.vruntimeNs[t] += toVirtualNs(t, ranNs);
    if (timeToDeadlineNs(t) > 0) return;
    renewDeadline(t);
    if (fair.head[q] !== t) return;
    eevdf.isProtected[q] = 0;
    eevdf.isSliceOver[q] = hasRivals(q) ? 1 : 0;
  }

  protected turnLeftNs(cpu: number, t: Task): number {
    const q = perCpu(cpu);
    const limitNs = serverLeftNs(cpu);
    if (!hasRivals(q)) return limitNs;
    if (eevdf.isSliceOver[q]) return 0;
    const leftNs = Math.min(limitNs, Math.max(timeToDeadlineNs(t), 1));
    if (eevdf.isProtected[q]) return leftNs;
    // Without protection it runs only for as long as it is eligible.
    const lagNs = findAverage(q) + TOLERANCE_NS - task.vruntimeNs[t];
    const lossPerNs = NICE_0_WEIGHT / task.weight[t] - NICE_0_WEIGHT / counted.weight;
    return lagNs < 0 ? 0 : Math.min(leftNs, Math.floor(lagNs / lossPerNs) + 1);
  }

  protected endTurn(cpu: number, t: Task): void {
    const q = perCpu(cpu);
    if (serverLeftNs(cpu) <= 0) stopServer(cpu);
    if (this.turnLeftNs(cpu, t) > 0) return;
    // Equal deadlines take turns.
    removeFromList(fair.head, q, t);
    insertAfter(fair.head, q, fair.tail[q], t);
    pick(q);
  }

  /** An eligible task forfeits the rest of its slice. */
  yield(cpu: number, t: Task): number {
    const q = perCpu(cpu);
    if (!hasRivals(q)) return 0;
    if (isEligible(t, findAverage(q))) {
      task.vruntimeNs[t] = task.virtualDeadlineNs[t];
      renewDeadline(t);
    }
    eevdf.isSliceOver[q] = 1;
    this.endTurn(cpu, t);
    return 0;
  }

  migrate(cpu: number, t: Task): void {
    if (task.isDelayed[t]) endDelay(perCpu(cpu), t);
  }

  exitTask(t: Task): void {
    withTask(t, (cpu) => this.migrate(cpu, t));
  }
}

export const eevdfScheduling: Subsystem = {
  linux: "6.12",
  schedClass: new EevdfClass(),
  settings: {
    "kernel.sched_base_slice_ns": [settings.fairBaseSliceNs, SLICE_RANGE, scaled(7e5)],
  },
};
