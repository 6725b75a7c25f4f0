// Timers, and each CPU's queue of them: a binary heap by expiry, then by order of arming.
// The caller holds the lock of the CPU's timer base throughout.
import { MAX_CPUS } from "../machine/limits.ts";
import { allocateInts, definePerCpu, defineTable, FLOAT, INT, perCpu } from "../machine/ram.ts";
import { MAX_TASKS } from "./interface/config.ts";
import { assert } from "./panic.ts";
import { slotOf, type Task } from "./task.ts";

/** The address of a timer. */
export type Timer = number;

/** Timers are never allocated: each task, each CPU and the modules have a fixed number. */
export const TIMERS_PER_TASK = 11;
/** The kernel's own among a task's timers. The others are for modules. */
export const TaskTimer = { Sleep: 0, Replenish: 1 } as const;
const TIMERS_PER_CPU = 3;
const MODULE_TIMERS = 256;
const FIRST_MODULE_TIMER = 1 + MAX_CPUS * TIMERS_PER_CPU;
const FIRST_TASK_TIMER = FIRST_MODULE_TIMER + MODULE_TIMERS;
const MAX_TIMERS = FIRST_TASK_TIMER + (MAX_TASKS + 1) * TIMERS_PER_TASK;
const STRIDE = 16;

export const timer = defineTable(MAX_TIMERS, STRIDE, {
  // Guarded by the lock of the base that `cpu` names.
  /** `IN_TRANSIT` between two bases. */
  cpu: INT,
  /** Its position in the heap, from 1; 0 if it is not armed. */
  position: INT,
  isPinned: INT,
  /** Whether its callback touches only the CPU that it is armed on. */
  isLocal: INT,
  /** Where it belongs. It cannot follow while its callback runs. */
  wantedCpu: INT,
  expiryNs: FLOAT,
  sequence: FLOAT,
  // Fixed from `initTimer` on.
  handler: INT,
  /** For the callback: usually a task. */
  owner: INT,
});

export const timerBase = definePerCpu({
  armed: INT,
  /** Those armed timers that are not local. */
  globalTimers: INT,
  /** The timer whose callback is running, or 0. */
  running: INT,
  sequence: FLOAT,
});

const heaps = allocateInts(MAX_CPUS * MAX_TIMERS);

export function timerOfTask(t: Task, index: number): Timer {
  return (FIRST_TASK_TIMER + slotOf(t) * TIMERS_PER_TASK + index) * STRIDE;
}

export function isTimerOfTask(x: Timer): boolean {
  return x >= FIRST_TASK_TIMER * STRIDE;
}

export function timerOfCpu(cpu: number, index: number): Timer {
  return (1 + cpu * TIMERS_PER_CPU + index) * STRIDE;
}

export function timerOfModules(index: number): Timer {
  return (FIRST_MODULE_TIMER + index) * STRIDE;
}

function firesBefore(one: Timer, other: Timer): boolean {
  const oneNs = timer.expiryNs[one];
  const otherNs = timer.expiryNs[other];
  return oneNs < otherNs || (oneNs === otherNs && timer.sequence[one] < timer.sequence[other]);
}

function place(heap: number, position: number, x: Timer): void {
  heaps[heap + position] = x;
  timer.position[x] = position;
}

function siftUp(heap: number, from: number, x: Timer): void {
  let position = from;
  for (; position > 1 && firesBefore(x, heaps[heap + (position >> 1)]); position >>= 1) {
    place(heap, position, heaps[heap + (position >> 1)]);
  }
  place(heap, position, x);
}

export function addTimer(cpu: number, x: Timer): void {
  assert(timer.position[x] === 0, "a timer is queued twice");
  const base = perCpu(cpu);
  timer.sequence[x] = timerBase.sequence[base]++;
  if (!timer.isLocal[x]) timerBase.globalTimers[base]++;
  siftUp(cpu * MAX_TIMERS, ++timerBase.armed[base], x);
}

export function removeTimer(cpu: number, x: Timer): void {
  const base = perCpu(cpu);
  const heap = cpu * MAX_TIMERS;
  let hole = timer.position[x];
  assert(hole !== 0 && heaps[heap + hole] === x, "a timer is not in its CPU's queue");
  if (!timer.isLocal[x]) timerBase.globalTimers[base]--;
  const last = heaps[heap + timerBase.armed[base]];
  const count = --timerBase.armed[base];
  timer.position[x] = 0;
  if (last === x) return;
  // The hole sinks to a leaf. The last timer usually belongs down there, which saves comparisons.
  for (let child = hole * 2; child <= count; child = hole * 2) {
    if (child < count && firesBefore(heaps[heap + child + 1], heaps[heap + child])) child++;
    place(heap, hole, heaps[heap + child]);
    hole = child;
  }
  siftUp(heap, hole, last);
}

/** The next timer to fire, or 0. */
export function firstTimer(cpu: number): Timer {
  return timerBase.armed[perCpu(cpu)] === 0 ? 0 : heaps[cpu * MAX_TIMERS + 1];
}

/** In the order in which they will fire. */
export function armedTimers(cpu: number): Timer[] {
  const start = cpu * MAX_TIMERS + 1;
  const armed = [...heaps.subarray(start, start + timerBase.armed[perCpu(cpu)])];
  return armed.sort((one, other) => (firesBefore(one, other) ? -1 : 1));
}
