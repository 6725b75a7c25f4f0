// The table of system calls, and what their handlers need.
//
// Tasks have no kernel stacks. A handler that must wait calls `block` and returns its result;
// when the task next runs, the handler is called again with the same arguments, and looks again.
import { Errno } from "./abi/errno.ts";
import { SYSCALL_LIMIT } from "./abi/syscalls.ts";
import { freeText, loadText, storeGuestText } from "./heap.ts";
import { isInTimerCallback } from "./hrtimer.ts";
import { Blocked } from "./interface/events.ts";
import { assert } from "./panic.ts";
import { lockTask, unlockRq } from "./sched/rq.ts";
import { addBlock } from "./sched/state.ts";
import { Entry, type Task, task } from "./task.ts";

/** Reads `task.arg0` to `arg3`. Returns a result, a negated error number, or `BLOCKED`. */
export type SyscallHandler = (t: Task) => number;

export const BLOCKED = -(2 ** 30);

export interface SyscallEntry {
  readonly handler: SyscallHandler;
  /** Whether it touches only the caller's CPU, so that a task declared local may use it. */
  readonly isLocal: boolean;
  /** Whether the caller goes on only after the CPUs that it has disturbed have rescheduled. */
  readonly settles: boolean;
  /** How much of a task's allowance of calls within one instant it uses. */
  readonly cost: number;
}

export const NO_SYSCALL: SyscallEntry = {
  handler: () => -Errno.ENOSYS,
  isLocal: false,
  settles: false,
  cost: 1,
};

/** This thread's table. Whoever changes an entry changes it on every thread. */
export const syscallTable: SyscallEntry[] = Array.from({ length: SYSCALL_LIMIT }, () => NO_SYSCALL);

export function defineSyscall(
  nr: number,
  handler: SyscallHandler,
  { isLocal = false, settles = false, cost = 1 }: Partial<SyscallEntry> = {},
): void {
  assert(syscallTable[nr] === NO_SYSCALL, `system call ${nr} is defined twice`);
  syscallTable[nr] = { handler, isLocal, settles, cost };
}

/** For calls that need a payload. A raw `syscall()` has none, and gets EFAULT. */
export function withPayload<Payload>(
  handler: (t: Task, payload: Payload) => number,
): SyscallHandler {
  return (t) =>
    task.payload[t] === 0 ? -Errno.EFAULT : handler(t, JSON.parse(loadText(task.payload[t])));
}

/** Sends a value back beside the numeric result. Returns 0, or -ENOMEM. */
export function reply(t: Task, value: unknown): number {
  freeText(task.reply[t]);
  task.reply[t] = storeGuestText(JSON.stringify(value));
  return task.reply[t] === 0 ? -Errno.ENOMEM : 0;
}

/** Whether the handler is being called again, after `block`. */
export function isRestarted(t: Task): boolean {
  return task.entry[t] === Entry.Restart;
}

/**
 * Puts the calling task to sleep until `wakeTask`, and returns `BLOCKED`; or returns -EINTR if it
 * has a signal to handle. Call it under the lock that guards what the task waits for. A waker
 * takes that lock too, so it either comes first and is seen, or finds the task asleep.
 */
export function block(t: Task): number {
  assert(!isInTimerCallback(), "a task sleeps in interrupt context");
  const cpu = lockTask(t);
  const isInterrupted = task.pendingSignals[t] !== 0;
  if (!isInterrupted) addBlock(cpu, t, Blocked.Sleeping);
  unlockRq(cpu);
  return isInterrupted ? -Errno.EINTR : BLOCKED;
}
