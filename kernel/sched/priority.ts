// A task's class, prio and rank, which follow from its policy and from what locks lend it.
import { defineGlobals, INT, perCpu } from "../../machine/ram.ts";
import { isRealTimePolicy, MAX_RT_PRIORITY, Policy } from "../abi/sched.ts";
import { Event, Prio, Rank } from "../interface/events.ts";
import { type Task, task } from "../task.ts";
import { isTraced, trace } from "../trace.ts";
import { updateAllowed } from "./allowed.ts";
import { ClassId } from "./class.ts";
import { fairClass, weightOf } from "./fair.ts";
import { account, dequeueTask, enqueueTask, queueChanged } from "./queue.ts";
import { lockTask, rq, unlockRq } from "./rq.ts";
import { enforceAllowed, traceState } from "./state.ts";

/** Set at boot by an exploration that lifts priorities: every task is then in the fair class. */
export const priorities = defineGlobals({ areLifted: INT });

/** Its prio without any boost. */
export function basePrio(t: Task): number {
  if (task.policy[t] === Policy.SCHED_DEADLINE) return Prio.Deadline;
  if (isRealTimePolicy(task.policy[t])) return MAX_RT_PRIORITY - task.rtPriority[t];
  return Prio.Nice0 + task.nice[t];
}

/** Only real-time prios are lent. A deadline task lends the highest of them. */
function effectivePrio(t: Task): number {
  if (priorities.areLifted[0]) return Prio.Nice0;
  const lentPrio = Math.max(task.boostPrio[t], 0);
  return lentPrio <= Prio.LastRealTime ? Math.min(basePrio(t), lentPrio) : basePrio(t);
}

/** The task is not queued. */
export function derivePriority(t: Task): void {
  const prio = effectivePrio(t);
  task.prio[t] = prio;
  task.weight[t] = weightOf(t);
  if (prio === Prio.Deadline) {
    task.schedClass[t] = ClassId.Deadline;
    task.rank[t] = Rank.DeadlineBase + task.dlAbsoluteDeadlineNs[t];
  } else {
    task.schedClass[t] = prio <= Prio.LastRealTime ? ClassId.RealTime : ClassId.Fair;
    task.rank[t] = prio <= Prio.LastRealTime ? prio : Rank.Fair;
  }
}

/**
 * Call after changing a task's policy, priority, nice value or boost, having called `account`
 * before. As on Linux, a task that is lowered goes to the head of its new level, one that is
 * raised to the tail, and one that stays keeps its place. Takes and returns the locked CPU.
 */
export function reprioritize(cpu: number, t: Task): number {
  const oldPrio = task.prio[t];
  const oldClass = task.schedClass[t];
  const prio = effectivePrio(t);
  const keepsPlace = prio === oldPrio && oldClass === ClassId.RealTime;
  const isRequeued = task.blockedBy[t] === 0 && !keepsPlace;
  const wasTop = rq.top[perCpu(cpu)] === t;
  if (isRequeued) dequeueTask(cpu, t);
  derivePriority(t);
  const isFair = task.schedClass[t] === ClassId.Fair;
  if (isFair && oldClass !== ClassId.Fair) fairClass.wake(cpu, t);
  if (isRequeued) {
    const staysFairTop = wasTop && oldClass === ClassId.Fair;
    enqueueTask(cpu, t, isFair ? staysFairTop : prio > oldPrio);
  }
  traceState(cpu, t);
  updateAllowed(cpu, t, task.blockedBy[t] === 0);
  if (task.blockedBy[t] === 0) queueChanged(cpu);
  return enforceAllowed(cpu, t);
}

/** Lends the task a prio until the next call; `Prio.None` ends the loan. */
export function setBoost(t: Task, boostPrio: number): void {
  let cpu = lockTask(t);
  const oldPrio = task.prio[t];
  account(cpu);
  task.boostPrio[t] = boostPrio;
  const prio = effectivePrio(t);
  if (prio !== oldPrio) {
    if (isTraced(Event.Boost)) trace(Event.Boost, task.pid[t], oldPrio, prio);
    cpu = reprioritize(cpu, t);
  }
  unlockRq(cpu);
}
