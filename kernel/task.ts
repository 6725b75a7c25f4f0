// The task control block. Fields are grouped by what guards them.
import { defineTable, FLOAT, INT } from "../machine/ram.ts";
import { MAX_TASKS } from "./interface/config.ts";

/** The address of a control block. 0 is no task, and stands for the idle task. */
export type Task = number;

/** An odd number of cache lines, so that the same field of many tasks spreads over cache sets. */
const STRIDE = 80;

export const task = defineTable(MAX_TASKS + 1, STRIDE, {
  // Guarded by the lock of the run queue that `cpu` names: see `lockTask`.
  /** `IN_TRANSIT` between two run queues. */
  cpu: INT,
  /** `Blocked` bits. The task is on its run queue exactly when there are none. */
  blockedBy: INT,
  /** From the switch to it until the switch away from it is complete. It cannot move meanwhile. */
  isOnCpu: INT,
  /** Its index in the table of scheduling classes. */
  schedClass: INT,
  /** Links in its class's list. */
  next: INT,
  previous: INT,
  prio: INT,
  /** The CPUs that it may use now: its mask, less what hotplug, partitions and isolation take. */
  allowedLow: INT,
  allowedHigh: INT,
  /** Whether more than one CPU is allowed. */
  isMigratory: INT,
  /** Whether its CPU counts it among the tasks that keep it from running ahead. */
  isCountedGlobal: INT,
  /** Where it last ran, or -1. */
  lastCpu: INT,
  /** One bit for each module that has chosen to watch it. */
  watchers: INT,
  /** Signals waiting for their handlers. Bit n is signal n. */
  pendingSignals: INT,
  policy: INT,
  rtPriority: INT,
  nice: INT,
  /** The prio that locks lend it, or `Prio.None`. */
  boostPrio: INT,
  /** The highest priority ceiling of the mutexes that it holds, or 0. */
  ceiling: INT,
  resetsOnFork: INT,
  maskLow: INT,
  maskHigh: INT,
  hasBegunExit: INT,
  ranOnLow: INT,
  ranOnHigh: INT,
  rank: FLOAT,
  cpuNs: FLOAT,
  readySinceNs: FLOAT,
  waitNs: FLOAT,
  longestWaitNs: FLOAT,
  preemptions: FLOAT,
  voluntarySwitches: FLOAT,
  /** When the open job first used the CPU, or Infinity. */
  jobStartNs: FLOAT,

  // The task's own: touched only by the core that runs it, or by its home on that core's behalf.
  /** The worker that holds its coroutine, or -1 until it first runs. */
  home: INT,
  /** One of `Entry`: how its next step enters it. */
  entry: INT,
  syscall: INT,
  site: INT,
  /** Heap texts, in and out of the current call. */
  payload: INT,
  reply: INT,
  signalToHandle: INT,
  /** Whether it has promised to make only calls that stay on its CPU. */
  isDeclaredLocal: INT,
  /** What its calls have cost at `lastInstant`, to catch one that never lets time pass. */
  zeroTimeCost: INT,
  jobState: INT,
  arg0: FLOAT,
  arg1: FLOAT,
  arg2: FLOAT,
  arg3: FLOAT,
  result: FLOAT,
  /** Work still to do, except while the core's `workEndNs` holds it. */
  computeLeftNs: FLOAT,
  lastInstant: FLOAT,
  jobReleaseNs: FLOAT,
  jobDeadlineNs: FLOAT,
  /** If not 0, further jobs are due this far apart, even if the task never gets to them. */
  jobPeriodNs: FLOAT,
  jobs: FLOAT,
  misses: FLOAT,
  responseMinNs: FLOAT,
  responseMaxNs: FLOAT,
  responseSumNs: FLOAT,

  // Guarded by the run queue's lock again, and seldom used.
  migrations: FLOAT,
  throttles: FLOAT,
  /** Of its round-robin quantum or fair slice. */
  sliceUsedNs: FLOAT,
  vruntimeNs: FLOAT,
  weight: INT,
  dlRuntimeNs: FLOAT,
  dlDeadlineNs: FLOAT,
  dlPeriodNs: FLOAT,
  dlBudgetNs: FLOAT,
  /** 0 until its server starts. */
  dlAbsoluteDeadlineNs: FLOAT,

  // Guarded by `taskListLock`.
  pid: INT,
  /** Never reused, and 0 in a free slot. With the slot, it makes a reference that cannot reach a newer task. */
  generation: FLOAT,
  startNs: FLOAT,
  /** A heap text. */
  name: INT,
  /** The first thread of its process. */
  leader: INT,
  hasExited: INT,
  /** The pid of the thread whose exit it sleeps for, -1 for news of a child, or 0. */
  awaitsTasks: INT,
  hasJoiners: INT,
  nextFree: INT,
  /** Its share of a CPU, while admitted as a deadline task. */
  dlBandwidth: INT,

  // Those of a process, kept in its leader. Guarded by `taskListLock`.
  /** A heap text: the `Image` as JSON. */
  image: INT,
  parent: INT,
  pgid: INT,
  liveThreads: INT,
  children: INT,
  isExiting: INT,
  exitStatus: INT,
  /** The signal that killed it, or 0. */
  exitSignal: INT,
  isStopped: INT,
  /** The signal that stopped it, until its parent has been told. */
  unreportedStop: INT,
  /** A fatal signal that came while it was stopped. */
  deferredSignal: INT,
  handledSignals: INT,
  ignoredSignals: INT,
});

export const IN_TRANSIT = -1;

export const Entry = { Resume: 0, Restart: 1, NewProcess: 2, NewThread: 3 } as const;

export function slotOf(t: Task): number {
  return (t / STRIDE) | 0;
}

export function taskInSlot(slot: number): Task {
  return slot * STRIDE;
}
