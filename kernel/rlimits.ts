// Each process's resource limits, which its children inherit. Guarded by `taskListLock`.
import { defineTable, FLOAT } from "../machine/ram.ts";
import { Resource, type Rlimit } from "./abi/resources.ts";
import { MAX_TASKS } from "./interface/config.ts";
import { slotOf, type Task, task } from "./task.ts";

export const RESOURCES = 16;
const STRIDE = 2 * RESOURCES;
/** The soft limit of a resource is followed by the hard one. */
const limits = defineTable(MAX_TASKS + 1, STRIDE, { value: FLOAT }).value;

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

function addressOf(t: Task, resource: number): number {
  return slotOf(task.leader[t]) * STRIDE + 2 * resource;
}

export function softLimitOf(t: Task, resource: number): number {
  return limits[addressOf(t, resource)];
}

export function limitOf(t: Task, resource: number): Rlimit {
  return { soft: softLimitOf(t, resource), hard: limits[addressOf(t, resource) + 1] };
}

export function setLimit(t: Task, resource: number, { soft, hard }: Rlimit): void {
  limits.set([soft, hard], addressOf(t, resource));
}

export function inheritLimits(leader: Task): void {
  const parent = task.parent[leader];
  const from = addressOf(parent, 0);
  limits.set(parent === 0 ? INITIAL : limits.subarray(from, from + STRIDE), addressOf(leader, 0));
}
