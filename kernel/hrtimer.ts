// High-resolution timers. A callback runs in interrupt context, with its base unlocked and the
// timer marked as running; a running timer does not change CPU.
import { core, programTimer } from "../machine/core.ts";
import { firstOfMask, maskHas } from "../machine/cpu-mask.ts";
import { perCpu } from "../machine/ram.ts";
import { relax } from "../machine/worker.ts";
import type { TimerInfo } from "./abi/sched.ts";
import { cpuState, topology } from "./cpus.ts";
import { Event, KERNEL_TIMER_HANDLERS, TimerMode } from "./interface/events.ts";
import { timerInterruptNs } from "./overhead.ts";
import { assert } from "./panic.ts";
import {
  acquire,
  assertNoLocksHeld,
  definePerCpuLocks,
  Level,
  lockOfCpu,
  release,
  withLock,
} from "./spinlock.ts";
import { IN_TRANSIT } from "./task.ts";
import {
  addTimer,
  armedTimers,
  firstTimer,
  removeTimer,
  type Timer,
  timer,
  timerBase,
} from "./timer-queue.ts";
import { isTraced, trace } from "./trace.ts";

export interface TimerHandler {
  readonly name: string;
  /** Returns true to be armed again, at the expiry that it has forwarded the timer to. */
  readonly expire: (x: Timer) => boolean;
}

/** This thread's callbacks, by the numbers that RAM knows them by. */
export const timerHandlers: TimerHandler[] = [];

export function defineTimerHandler(
  name: (typeof KERNEL_TIMER_HANDLERS)[number],
  expire: TimerHandler["expire"],
): number {
  const id = KERNEL_TIMER_HANDLERS.indexOf(name);
  timerHandlers[id] = { name, expire };
  return id;
}

/** For `startTimer`, beside `TimerMode`: the callback will touch only the CPU that it runs on. */
export const LOCAL_TIMER = 4;

const baseLocks = definePerCpuLocks("timer_base", Level.TimerBase);

/** The timer must not be armed or running. */
export function initTimer(x: Timer, handler: number, owner: number): void {
  timer.clear(x, 1);
  timer.cpu[x] = core.cpu;
  timer.handler[x] = handler;
  timer.owner[x] = owner;
}

/** Locks the base that the timer is on, and returns its CPU. */
function lockTimer(x: Timer): number {
  for (let spins = 0; ; relax(spins++)) {
    const cpu = timer.cpu[x];
    if (cpu === IN_TRANSIT) continue;
    acquire(lockOfCpu(baseLocks, cpu));
    if (timer.cpu[x] === cpu) return cpu;
    release(lockOfCpu(baseLocks, cpu));
  }
}

function reprogramAndUnlock(cpu: number): void {
  const first = firstTimer(cpu);
  programTimer(cpu, first === 0 ? Infinity : timerInterruptNs(cpu, timer.expiryNs[first]));
  release(lockOfCpu(baseLocks, cpu));
}

/** Takes an unqueued timer from its locked base to an online one, which it returns locked. */
function changeBase(x: Timer, fromCpu: number, wantedCpu: number): number {
  let cpu = fromCpu;
  let toCpu = wantedCpu;
  do {
    timer.cpu[x] = IN_TRANSIT;
    reprogramAndUnlock(cpu);
    cpu = toCpu;
    acquire(lockOfCpu(baseLocks, cpu));
    toCpu = firstOfMask(topology.onlineLow[0], topology.onlineHigh[0]);
  } while (cpuState.isOffline[perCpu(cpu)]);
  timer.cpu[x] = cpu;
  return cpu;
}

/** Queues an unqueued timer on `wantedCpu`, if it can go there yet. Returns the locked base. */
function arm(x: Timer, lockedCpu: number, wantedCpu: number, mode: number): number {
  let cpu = lockedCpu;
  const mustMove = cpu !== wantedCpu || cpuState.isOffline[perCpu(cpu)] !== 0;
  const moves = mustMove && timerBase.running[perCpu(cpu)] !== x;
  if (moves) cpu = changeBase(x, cpu, wantedCpu);
  timer.wantedCpu[x] = moves ? cpu : wantedCpu;
  timer.isPinned[x] = mode & TimerMode.Pinned;
  timer.isLocal[x] = cpu === wantedCpu ? mode & LOCAL_TIMER : 0;
  addTimer(cpu, x);
  if (isTraced(Event.TimerStart)) {
    const modeAndCpu = (mode & ~LOCAL_TIMER) + 256 * timer.wantedCpu[x];
    trace(Event.TimerStart, x, timer.handler[x], timer.expiryNs[x], modeAndCpu);
  }
  return cpu;
}

function disarm(x: Timer, cpu: number): void {
  removeTimer(cpu, x);
  if (isTraced(Event.TimerCancel)) trace(Event.TimerCancel, x, timer.handler[x]);
}

/**
 * Arms the timer on `cpu`, armed already or not. Without `TimerMode.Pinned`, an isolated CPU
 * passes it to one that is not. A timer in the past fires at once.
 */
export function startTimer(x: Timer, timeNs: number, mode: number, cpu: number): void {
  const lockedCpu = lockTimer(x);
  if (timer.position[x] !== 0) disarm(x, lockedCpu);
  timer.expiryNs[x] = mode & TimerMode.Rel ? core.nowNs + timeNs : timeNs;
  const wantedCpu = mode & (TimerMode.Pinned | LOCAL_TIMER) ? cpu : housekeepingCpuFor(cpu);
  reprogramAndUnlock(arm(x, lockedCpu, wantedCpu, mode));
}

function housekeepingCpuFor(cpu: number): number {
  const low = topology.onlineLow[0] & ~topology.isolatedLow[0];
  const high = topology.onlineHigh[0] & ~topology.isolatedHigh[0];
  return (low | high) === 0 || maskHas(low, high, cpu) ? cpu : firstOfMask(low, high);
}

/** Moves the timer to `cpu` with its expiry unchanged, if it is armed. */
export function moveTimer(x: Timer, cpu: number): void {
  let lockedCpu = lockTimer(x);
  if (timer.position[x] !== 0 && lockedCpu !== cpu) {
    disarm(x, lockedCpu);
    lockedCpu = arm(x, lockedCpu, cpu, timer.isPinned[x]);
  }
  reprogramAndUnlock(lockedCpu);
}

export const Cancel = { Running: -1, NotArmed: 0, Removed: 1 } as const;

/** Returns one of `Cancel`. A timer whose callback is running is left as it is. */
export function tryCancelTimer(x: Timer): number {
  const cpu = lockTimer(x);
  let outcome: number = Cancel.NotArmed;
  if (timerBase.running[perCpu(cpu)] === x) outcome = Cancel.Running;
  else if (timer.position[x] !== 0) {
    disarm(x, cpu);
    outcome = Cancel.Removed;
  }
  reprogramAndUnlock(cpu);
  return outcome;
}

/** Waits for a running callback, so the caller holds no lock that the callback takes. */
export function cancelTimer(x: Timer): number {
  assert(timerBase.running[perCpu(core.cpu)] !== x, "a timer's callback waits for itself");
  for (let spins = 0; ; relax(spins++)) {
    const outcome = tryCancelTimer(x);
    if (outcome !== Cancel.Running) return outcome;
  }
}

/** Without the base's lock, this is only certain if nobody else may arm the timer. */
export function isTimerArmed(x: Timer): boolean {
  return timer.position[x] !== 0 || timer.cpu[x] === IN_TRANSIT;
}

/**
 * Moves the expiry of a timer that is not armed past the present, by whole periods, and returns
 * how many. An armed timer stays as it is.
 */
export function forwardTimer(x: Timer, periodNs: number): number {
  const cpu = lockTimer(x);
  const lateNs = core.nowNs - timer.expiryNs[x];
  const periods = lateNs < 0 || timer.position[x] !== 0 ? 0 : Math.floor(lateNs / periodNs) + 1;
  timer.expiryNs[x] += periods * periodNs;
  release(lockOfCpu(baseLocks, cpu));
  return periods;
}

export function isInTimerCallback(): boolean {
  return timerBase.running[perCpu(core.cpu)] !== 0;
}

/** Queues a timer again after its callback, or sends it where it was meant to go meanwhile. */
function rearm(x: Timer, cpu: number): void {
  if (timer.position[x] !== 0) removeTimer(cpu, x);
  const lockedCpu = arm(x, cpu, timer.wantedCpu[x], timer.isPinned[x]);
  if (lockedCpu === cpu) return;
  reprogramAndUnlock(lockedCpu);
  acquire(lockOfCpu(baseLocks, cpu));
}

/** The timer interrupt. */
export function runExpiredTimers(): void {
  const cpu = core.cpu;
  const base = perCpu(cpu);
  const baseLock = lockOfCpu(baseLocks, cpu);
  acquire(baseLock);
  for (let x = firstTimer(cpu); x !== 0 && timer.expiryNs[x] <= core.nowNs; x = firstTimer(cpu)) {
    removeTimer(cpu, x);
    timerBase.running[base] = x;
    if (isTraced(Event.TimerExpire)) trace(Event.TimerExpire, x, timer.handler[x]);
    release(baseLock);
    const wantsRestart = timerHandlers[timer.handler[x]].expire(x);
    assertNoLocksHeld();
    acquire(baseLock);
    timerBase.running[base] = 0;
    if (timer.position[x] === 0 ? wantsRestart : timer.wantedCpu[x] !== cpu) rearm(x, cpu);
  }
  reprogramAndUnlock(cpu);
}

/** Called by an offline CPU. Pinned timers leave too. */
export function evacuateTimers(): void {
  const cpu = core.cpu;
  for (;;) {
    acquire(lockOfCpu(baseLocks, cpu));
    const x = firstTimer(cpu);
    // The CPU may have come online again meanwhile.
    if (x === 0 || !cpuState.isOffline[perCpu(cpu)]) break;
    disarm(x, cpu);
    reprogramAndUnlock(arm(x, cpu, housekeepingCpuFor(cpu), timer.isPinned[x]));
  }
  reprogramAndUnlock(cpu);
}

export function describeTimer(x: Timer): TimerInfo {
  return {
    id: x,
    handler: timerHandlers[timer.handler[x]]?.name ?? `handler ${timer.handler[x]}`,
    expiryNs: timer.expiryNs[x],
    isPinned: timer.isPinned[x] !== 0,
  };
}

export function listTimers(cpu: number): TimerInfo[] {
  return withLock(lockOfCpu(baseLocks, cpu), () => armedTimers(cpu).map(describeTimer));
}
