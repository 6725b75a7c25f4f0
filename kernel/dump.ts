// The kernel's state in words. It takes no lock, so it works on a machine that has hung.
import { core } from "../machine/core.ts";
import { maskToList } from "../machine/cpu-mask.ts";
import { perCpu } from "../machine/ram.ts";
import { policyName } from "./abi/sched.ts";
import { cpuState } from "./cpus.ts";
import { describeTimer } from "./hrtimer.ts";
import { Blocked } from "./interface/events.ts";
import { rq } from "./sched/rq.ts";
import { reportLocks } from "./spinlock.ts";
import { type Task, task } from "./task.ts";
import { allTasks, nameOf } from "./task-list.ts";
import { armedTimers } from "./timer-queue.ts";

const MAX_TASKS_SHOWN = 64;
const MAX_TIMERS_SHOWN = 4;

function label(t: Task): string {
  return t === 0 ? "idle" : `${nameOf(t)}[${task.pid[t]}]`;
}

function dumpCpu(cpu: number): string {
  const q = perCpu(cpu);
  const armed = armedTimers(cpu);
  const timers = armed
    .slice(0, MAX_TIMERS_SHOWN)
    .map(describeTimer)
    .map(({ handler, expiryNs }) => `${handler} at ${expiryNs} ns`);
  const offline = cpuState.isOffline[q] ? " (offline)" : "";
  const running = `runs ${label(cpuState.current[q])}, should run ${label(rq.top[q])}`;
  return `cpu${cpu}${offline}: ${running}; ${[`${armed.length} timers`, ...timers].join(", ")}`;
}

function dumpTask(t: Task): string {
  const holds = Object.entries(Blocked).filter(([, bit]) => task.blockedBy[t] & bit);
  const state = holds.map(([name]) => name.toLowerCase()).join("+") || "runnable";
  const allowed = maskToList(task.allowedLow[t], task.allowedHigh[t]);
  const scheduling = `${policyName(task.policy[t])} prio ${task.prio[t]}`;
  return `${label(t)}: ${state} on cpu${task.cpu[t]} of {${allowed}}, ${scheduling}, last call ${task.syscall[t]}`;
}

export function dumpState(): string[] {
  const tasks = allTasks();
  const heldLocks = reportLocks().filter(({ owner }) => owner >= 0);
  return [
    ...Array.from({ length: core.cpuCount }, (_, cpu) => dumpCpu(cpu)),
    ...heldLocks.map(({ name, owner }) => `lock ${name}: held by cpu${owner}`),
    ...tasks.slice(0, MAX_TASKS_SHOWN).map(dumpTask),
    ...(tasks.length > MAX_TASKS_SHOWN ? [`and ${tasks.length - MAX_TASKS_SHOWN} more tasks`] : []),
  ];
}
