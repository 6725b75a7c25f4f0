// What happens once a task has used some CPU time: RLIMIT_RTTIME, and the signal for an overrun.
// Each task has one alarm on its CPU time. When that rings, all of this is looked at afresh.
import { defineTable, FLOAT } from "../machine/ram.ts";
import { Errno } from "./abi/errno.ts";
import { Resource, RLIM_INFINITY, type Rlimit } from "./abi/resources.ts";
import { isRealTimePolicy } from "./abi/sched.ts";
import { Signal } from "./abi/signals.ts";
import { Syscall } from "./abi/syscalls.ts";
import type { Subsystem } from "./hooks.ts";
import { MAX_TASKS } from "./interface/config.ts";
import { Blocked } from "./interface/events.ts";
import { account, queueChanged } from "./sched/core.ts";
import { updateLocality, withTask } from "./sched/rq.ts";
import { signalProcess } from "./signals.ts";
import { assertHeld, withLock } from "./spinlock.ts";
import { onTarget, reply, Touches, withPayload } from "./syscall.ts";
import { slotOf, type Task, task, taskListLock, threadsOf } from "./task.ts";

const RESOURCES = 16;
const STRIDE = 2 * RESOURCES;
/** A process's. The soft limit of a resource is followed by the hard one. Guarded by `taskListLock`. */
const limits = defineTable(MAX_TASKS + 1, STRIDE, { value: FLOAT }).value;

function limitOf(t: Task, resource: number): number {
  return slotOf(task.leader[t]) * STRIDE + 2 * resource;
}

/** Linux's, where they are not unlimited. */
const DEFAULTS: Record<number, readonly [soft: number, hard: number]> = {
  [Resource.RLIMIT_STACK]: [2 ** 23, Infinity],
  [Resource.RLIMIT_CORE]: [0, Infinity],
  [Resource.RLIMIT_NOFILE]: [1024, 4096],
  [Resource.RLIMIT_MEMLOCK]: [2 ** 23, 2 ** 23],
  [Resource.RLIMIT_SIGPENDING]: [4096, 4096],
  [Resource.RLIMIT_MSGQUEUE]: [819_200, 819_200],
  [Resource.RLIMIT_NICE]: [0, 0],
  [Resource.RLIMIT_RTPRIO]: [0, 0],
};
const INITIAL = Array.from({ length: STRIDE }, (_, at) => DEFAULTS[at >> 1]?.[at & 1] ?? Infinity);

/**
 * Sends what a limit calls for, and returns how much more may be used before the next look. Past
 * the soft limit, SIGXCPU comes again with each further second.
 */
function enforce(t: Task, resource: number, unitNs: number, usedNs: number): number {
  const soft = limitOf(t, resource);
  if (usedNs >= limits[soft + 1] * unitNs) {
    signalProcess(t, Signal.SIGKILL);
    return Infinity;
  }
  if (usedNs >= limits[soft] * unitNs) {
    limits[soft] = Math.floor((usedNs + 1e9) / unitNs);
    signalProcess(t, Signal.SIGXCPU);
  }
  return Math.min(limits[soft], limits[soft + 1]) * unitNs - usedNs;
}

function setAlarm(t: Task, alarmNs: number): void {
  if (alarmNs === task.cpuAlarmNs[t]) return;
  withTask(t, (cpu) => {
    account(cpu);
    // An overrun may have come since we looked.
    task.cpuAlarmNs[t] = task.hasOverrun[t] ? Math.min(alarmNs, task.cpuAlarmNs[t]) : alarmNs;
    updateLocality(cpu, t);
    if (task.blockedBy[t] === 0) queueChanged(cpu);
  });
}

function checkThread(t: Task): void {
  assertHeld(taskListLock);
  if (task.blockedBy[t] & Blocked.Dead) return;
  const { cpuNs, awakeNs, hasOverrun } = withTask(t, (cpu) => {
    account(cpu);
    const hasOverrun = task.hasOverrun[t] !== 0 && task.cpuAlarmNs[t] === Infinity;
    if (hasOverrun) task.hasOverrun[t] = 0;
    return { cpuNs: task.cpuNs[t], awakeNs: task.cpuNs[t] - task.wokenAtCpuNs[t], hasOverrun };
  });
  if (hasOverrun) signalProcess(t, Signal.SIGXCPU);
  const isRealTime = isRealTimePolicy(task.policy[t]);
  setAlarm(t, cpuNs + (isRealTime ? enforce(t, Resource.RLIMIT_RTTIME, 1e3, awakeNs) : Infinity));
}

function isLimited(t: Task): boolean {
  return limits[limitOf(t, Resource.RLIMIT_RTTIME)] !== Infinity;
}

function prlimit(target: Task, t: Task, wanted: Rlimit | null): number {
  const resource = task.arg1[t];
  if (!Number.isInteger(resource) || resource < 0 || resource >= RESOURCES) return -Errno.EINVAL;
  const at = limitOf(target, resource);
  const [soft, hard] = [limits[at], limits[at + 1]].map((n) => Math.min(n, RLIM_INFINITY));
  if (wanted) {
    if (!(wanted.soft >= 0 && wanted.soft <= wanted.hard)) return -Errno.EINVAL;
    limits.set(
      [wanted.soft, wanted.hard].map((n) => (n >= RLIM_INFINITY ? Infinity : n)),
      at,
    );
    threadsOf(task.leader[target]).forEach(checkThread);
  }
  return reply(t, { soft, hard });
}

export const cpuTime: Subsystem = {
  syscalls: {
    [Syscall.Prlimit]: {
      handler: withPayload<Rlimit | null>((t, wanted) =>
        onTarget((target) => prlimit(target, t, wanted))(t),
      ),
      touches: Touches.Machine,
    },
  },
  create(t) {
    const parent = task.parent[t];
    const from = limitOf(parent, 0);
    if (task.leader[t] === t)
      limits.set(parent === 0 ? INITIAL : limits.subarray(from, from + STRIDE), limitOf(t, 0));
    // It is looked at as soon as it has run.
    task.cpuAlarmNs[t] = isLimited(t) ? 1 : Infinity;
  },
  cpuAlarm: (t) => withLock(taskListLock, () => checkThread(t)),
  priorityChange: (t) => isLimited(t) && withLock(taskListLock, () => checkThread(t)),
};
