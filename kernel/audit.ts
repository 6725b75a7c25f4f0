// What is still in use once every task has exited, which should be nothing.

import { core } from "../machine/core.ts";
import { perCpu } from "../machine/ram.ts";
import { describeTimer } from "./hrtimer.ts";
import type { Audit } from "./interface/config.ts";
import { rq } from "./sched/rq.ts";
import { reportLocks } from "./spinlock.ts";
import { syncUsage } from "./sync/index.ts";
import { allTasks } from "./task-list.ts";
import { armedTimers, isTimerOfTask } from "./timer-queue.ts";

function leaksOn(cpu: number): string[] {
  const q = perCpu(cpu);
  const timers = armedTimers(cpu).filter(isTimerOfTask).map(describeTimer);
  const countsTasks = (rq.top[q] | rq.migratoryTasks[q] | rq.globalTasks[q]) !== 0;
  return [
    ...timers.map(({ handler }) => `a ${handler} timer is armed on CPU ${cpu}`),
    ...(countsTasks ? [`the run queue of CPU ${cpu} still counts a task`] : []),
  ];
}

export function audit(): Audit {
  const locks = reportLocks();
  const { holds, messages, waiters } = syncUsage();
  const slots = allTasks().length - 1;
  const leaks = [
    ...(slots > 0 ? [`${slots} task slots are not free`] : []),
    ...Array.from({ length: core.cpuCount }, (_, cpu) => leaksOn(cpu)).flat(),
    ...(holds + messages + waiters > 0
      ? [`${holds} user locks, ${messages} messages and ${waiters} waiters are left`]
      : []),
    ...locks.filter(({ owner }) => owner >= 0).map(({ name }) => `lock ${name} is held`),
  ];
  return { leaks, locks };
}
