// SCHED_FIFO and SCHED_RR: a list for each priority, and a bitmap of those that are not empty.
import { core } from "../../machine/core.ts";
import { lowestBit } from "../../machine/cpu-mask.ts";
import { MAX_CPUS } from "../../machine/limits.ts";
import { allocateInts, definePerCpu, FLOAT, INT, perCpu } from "../../machine/ram.ts";
import { Policy } from "../abi/sched.ts";
import { settings } from "../sysctl.ts";
import { type Task, task } from "../task.ts";
import type { SchedClass } from "./class.ts";
import { insertAfter, unlink } from "./list.ts";
import { selectByRank } from "./placement.ts";
import { rq } from "./rq.ts";

const BITMAP_WORDS = 4;
const LEVELS = 32 * BITMAP_WORDS;

const realTime = definePerCpu({
  /** `bitmap[row + n]` is word n: the other three follow this one. */
  bitmap: INT,
  bitmap1: INT,
  bitmap2: INT,
  bitmap3: INT,
  /** The end of the throttling period that `usedNs` belongs to. */
  periodEndNs: FLOAT,
  usedNs: FLOAT,
});

/** The ends of each list. They mean something only while the list's bit is set. */
const lists = allocateInts(MAX_CPUS * LEVELS * 2);

function listOf(cpu: number, prio: number): number {
  return (cpu * LEVELS + prio) * 2;
}

function firstFrom(cpu: number, prio: number): Task {
  let wanted = -1 << prio;
  for (let word = prio >> 5; word < BITMAP_WORDS; word++, wanted = -1) {
    const bits = realTime.bitmap[perCpu(cpu) + word] & wanted;
    if (bits !== 0) return lists[listOf(cpu, word * 32 + lowestBit(bits))];
  }
  return 0;
}

function enqueue(cpu: number, t: Task, atHead: boolean): void {
  const prio = task.prio[t];
  const list = listOf(cpu, prio);
  const word = perCpu(cpu) + (prio >> 5);
  if ((realTime.bitmap[word] & (1 << prio)) === 0) {
    realTime.bitmap[word] |= 1 << prio;
    lists[list] = 0;
    lists[list + 1] = 0;
  }
  insertAfter(lists, list, atHead ? 0 : lists[list + 1], t);
}

function dequeue(cpu: number, t: Task): void {
  const prio = task.prio[t];
  const list = listOf(cpu, prio);
  unlink(lists, list, t);
  if (lists[list] === 0) realTime.bitmap[perCpu(cpu) + (prio >> 5)] &= ~(1 << prio);
}

function sendToTail(cpu: number, t: Task): number {
  dequeue(cpu, t);
  enqueue(cpu, t, false);
  return 0;
}

function isThrottlingOn(): boolean {
  return settings.rtRuntimeUs[0] >= 0 && settings.rtRuntimeUs[0] < settings.rtPeriodUs[0];
}

/** Periods lie on a grid from time 0, and are only looked at while real-time tasks run. */
export function currentPeriodEndNs(cpu: number): number {
  const q = perCpu(cpu);
  if (core.nowNs >= realTime.periodEndNs[q]) {
    const periodNs = settings.rtPeriodUs[0] * 1e3;
    realTime.periodEndNs[q] = (Math.floor(core.nowNs / periodNs) + 1) * periodNs;
    realTime.usedNs[q] = 0;
  }
  return realTime.periodEndNs[q];
}

function shareLeftNs(cpu: number): number {
  const periodLeftNs = currentPeriodEndNs(cpu) - core.nowNs;
  return Math.min(periodLeftNs, settings.rtRuntimeUs[0] * 1e3 - realTime.usedNs[perCpu(cpu)]);
}

export function hasUsedRealTimeShare(cpu: number): boolean {
  return isThrottlingOn() && shareLeftNs(cpu) <= 0;
}

export function restartRealTimePeriod(cpu: number): void {
  realTime.periodEndNs[perCpu(cpu)] = 0;
}

function quantumLeftNs(t: Task): number {
  if (task.policy[t] !== Policy.SCHED_RR) return Infinity;
  return settings.rrTimesliceMs[0] * 1e6 - task.sliceUsedNs[t];
}

export const realTimeClass: SchedClass = {
  wake: () => 0,
  selectCpu: selectByRank,
  enqueue,
  dequeue,
  first: (cpu) => (rq.isRtThrottled[perCpu(cpu)] ? 0 : firstFrom(cpu, 0)),
  after: (cpu, t) => task.next[t] || firstFrom(cpu, task.prio[t] + 1),
  charge(cpu, t, ranNs) {
    if (task.policy[t] === Policy.SCHED_RR) task.sliceUsedNs[t] += ranNs;
    if (isThrottlingOn()) realTime.usedNs[perCpu(cpu)] += ranNs;
  },
  sliceLeftNs: (cpu, t) =>
    isThrottlingOn() ? Math.min(quantumLeftNs(t), shareLeftNs(cpu)) : quantumLeftNs(t),
  expire(cpu, t) {
    if (quantumLeftNs(t) > 0) return 0;
    task.sliceUsedNs[t] = 0;
    return sendToTail(cpu, t);
  },
  yield: sendToTail,
};
