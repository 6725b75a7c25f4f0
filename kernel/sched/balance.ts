// Keeping priorities strict across CPUs: no task waits while a CPU that it may use has less
// urgent work. A CPU whose work becomes less urgent pulls; one that makes a task wait pushes.
// Each function is entered and left with the lock of `cpu`'s run queue, and drops it meanwhile.

import { core } from "../../machine/core.ts";
import { lowestBit } from "../../machine/cpu-mask.ts";
import { perCpu } from "../../machine/ram.ts";
import { Rank } from "../interface/events.ts";
import { type Task, task } from "../task.ts";
import { ClassId } from "./class.ts";
import { fairClass, fairLoad } from "./fair.ts";
import { findLowestCpu } from "./placement.ts";
import { overloaded, queuedAfter } from "./queue.ts";
import { isAllowed, lockRq, rq, unlockRq } from "./rq.ts";
import { migrateReady } from "./state.ts";

/** Bounds the work of one round of fair balancing on a long queue. */
const FAIR_CANDIDATES = 16;

function firstWaiting(cpu: number): Task {
  const top = rq.top[perCpu(cpu)];
  return top === 0 ? 0 : queuedAfter(cpu, top);
}

function moveAndReturn(fromCpu: number, t: Task, toCpu: number, returnCpu: number): void {
  const lockedCpu = migrateReady(fromCpu, t, toCpu);
  if (lockedCpu === returnCpu) return;
  unlockRq(lockedCpu);
  lockRq(returnCpu);
}

/** The best task waiting on `source` that may run on `cpu` and beats `rank`, or 0. */
function findPullable(source: number, cpu: number, rank: number): Task {
  const takesRealTime = !rq.isRtThrottled[perCpu(cpu)];
  for (let t = firstWaiting(source); t !== 0 && task.rank[t] < rank; t = queuedAfter(source, t)) {
    const isWelcome = takesRealTime || task.schedClass[t] !== ClassId.RealTime;
    if (isAllowed(t, cpu) && !task.isOnCpu[t] && isWelcome) return t;
  }
  return 0;
}

/** The CPU on which the best task for `cpu` waits, or -1. No lock is held. */
function findSource(cpu: number): number {
  let bestSource = -1;
  let bestRank = rq.topRank[perCpu(cpu)];
  for (let base = 0; base < core.cpuCount; base += 32) {
    const word = base === 0 ? overloaded.low[0] : overloaded.high[0];
    for (let rest = word; rest !== 0; rest &= rest - 1) {
      const source = base + lowestBit(rest);
      if (source === cpu || rq.waitingRank[perCpu(source)] >= bestRank) continue;
      lockRq(source);
      const t = findPullable(source, cpu, bestRank);
      if (t !== 0) {
        bestSource = source;
        bestRank = task.rank[t];
      }
      unlockRq(source);
    }
  }
  return bestSource;
}

export function pull(cpu: number): void {
  const q = perCpu(cpu);
  rq.shouldPull[q] = 0;
  if ((overloaded.low[0] | overloaded.high[0]) === 0) return;
  unlockRq(cpu);
  for (let source = findSource(cpu); source >= 0; source = findSource(cpu)) {
    lockRq(source);
    const t = findPullable(source, cpu, rq.topRank[q]);
    if (t !== 0) {
      moveAndReturn(source, t, cpu, cpu);
      return;
    }
    unlockRq(source);
  }
  lockRq(cpu);
}

function leastUrgentRank(): number {
  let rank = -Infinity;
  for (let cpu = 0; cpu < core.cpuCount && rank !== Rank.Idle; cpu++) {
    rank = Math.max(rank, rq.topRank[perCpu(cpu)]);
  }
  return rank;
}

/** Moves the best waiting task that would run elsewhere at once. Returns whether there was one. */
function pushOne(cpu: number): boolean {
  // Worked out only once a task finds no CPU: nothing as low as this is worth trying.
  let hopelessRank = Infinity;
  for (let t = firstWaiting(cpu); t !== 0 && task.rank[t] < hopelessRank; t = queuedAfter(cpu, t)) {
    if (!task.isMigratory[t] || task.isOnCpu[t]) continue;
    const target = findLowestCpu(t);
    if (target >= 0) {
      moveAndReturn(cpu, t, target, cpu);
      return true;
    }
    if (hopelessRank === Infinity && queuedAfter(cpu, t) !== 0) hopelessRank = leastUrgentRank();
  }
  return false;
}

export function push(cpu: number): void {
  const q = perCpu(cpu);
  do rq.shouldPush[q] = 0;
  while (rq.isOverloaded[q] && pushOne(cpu));
}

/** Moves one waiting fair task, if that makes the loads of two CPUs more even. */
export function balanceFair(cpu: number): void {
  let t = fairClass.first(cpu);
  for (let tried = 0; t !== 0 && tried < FAIR_CANDIDATES; t = fairClass.after(cpu, t)) {
    if (!task.isMigratory[t] || task.isOnCpu[t] || t === rq.top[perCpu(cpu)]) continue;
    tried++;
    const target = fairClass.selectCpu(cpu, t);
    if (fairLoad(target) + task.weight[t] < fairLoad(cpu)) {
      moveAndReturn(cpu, t, target, cpu);
      return;
    }
  }
}
