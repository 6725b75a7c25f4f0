// System calls on programs' timers. The kinds differ in how they are made, and share the rest:
// those calls take the id and the `TimerKind` first.
import { Errno } from "../abi/errno.ts";
import { Resource } from "../abi/resources.ts";
import { isSignal, Restart, Signal } from "../abi/signals.ts";
import { Clock, Syscall } from "../abi/syscalls.ts";
import { Itimer, MAX_SLACK_NS, TimerFlag, TimerKind, type TimerSetting } from "../abi/timers.ts";
import type { Subsystem } from "../hooks.ts";
import { cancelTimeout } from "../hrtimer.ts";
import {
  createTimer,
  deleteTimer,
  findTimer,
  forwardProgramTimer,
  hasClock,
  itimer,
  onHrtimer,
  type ProgramTimer,
  setTimer,
  settingOf,
  timersOf,
} from "../posix-timers.ts";
import { softLimitOf } from "../rlimits.ts";
import { wakeTask } from "../sched/core.ts";
import { withLock } from "../spinlock.ts";
import {
  BLOCKED,
  blockUntil,
  isTime,
  onTarget,
  replyOfKernel,
  restartable,
  type SyscallDefinition,
  type SyscallHandler,
  Touches,
  underTaskList,
  withPayload,
} from "../syscall.ts";
import { findTask, signalling, type Task, task, taskListLock, threadsOf } from "../task.ts";

const FIRST_FD = 3;
/** By `Itimer`. All of a program's CPU time is user time, so the last two differ only in name. */
const INTERVAL_TIMERS = [
  [Clock.CLOCK_MONOTONIC, Signal.SIGALRM],
  [Clock.CLOCK_PROCESS_CPUTIME_ID, Signal.SIGVTALRM],
  [Clock.CLOCK_PROCESS_CPUTIME_ID, Signal.SIGPROF],
] as const;

function idsOf(t: Task, kind: number): number[] {
  return timersOf(task.leader[t]).flatMap((it) => (itimer.kind[it] === kind ? itimer.id[it] : []));
}

/** Arguments: the clock, the signal or 0, the thread that is to get it or 0, and its value. */
function timerCreate(t: Task): number {
  const leader = task.leader[t];
  const [clock, signal, targetPid] = [task.arg0[t], task.arg1[t], task.arg2[t]];
  const isClock = Object.values<number>(Clock).includes(clock);
  const isOwnThread = targetPid === 0 || task.leader[findTask(targetPid)] === leader;
  if (!isClock || !isOwnThread || (signal !== 0 && !isSignal(signal))) return -Errno.EINVAL;
  const mayCreate = idsOf(t, TimerKind.Posix).length < softLimitOf(t, Resource.RLIMIT_SIGPENDING);
  const it = mayCreate ? createTimer(t, TimerKind.Posix, signalling.nextTimerId[leader], clock) : 0;
  if (it === 0) return -Errno.EAGAIN;
  itimer.signal[it] = signal;
  itimer.targetPid[it] = targetPid;
  itimer.value[it] = Number.isFinite(task.arg3[t]) ? task.arg3[t] : itimer.id[it];
  return signalling.nextTimerId[leader]++;
}

/** Arguments: the clock and the flags. */
function timerfdCreate(t: Task): number {
  const flags = task.arg1[t];
  if (task.arg0[t] !== Clock.CLOCK_MONOTONIC || flags & ~TimerFlag.TFD_NONBLOCK)
    return -Errno.EINVAL;
  const taken = new Set(idsOf(t, TimerKind.Fd));
  let fd = FIRST_FD;
  while (taken.has(fd)) fd++;
  if (fd >= softLimitOf(t, Resource.RLIMIT_NOFILE)) return -Errno.EMFILE;
  const it = createTimer(t, TimerKind.Fd, fd, Clock.CLOCK_MONOTONIC);
  if (it === 0) return -Errno.ENOMEM;
  itimer.isNonblocking[it] = flags;
  return fd;
}

/** An interval timer comes into being when it is first named. */
function createIntervalTimer(t: Task, which: number): number {
  if (!Object.values<number>(Itimer).includes(which)) return -Errno.EINVAL;
  const [clock, signal] = INTERVAL_TIMERS[which];
  const it = createTimer(t, TimerKind.Interval, which, clock);
  if (it === 0) return -Errno.ENOMEM;
  itimer.signal[it] = signal;
  return it;
}

/** The timer that the call names, or a negated error number. Caller holds `taskListLock`. */
function namedTimer(t: Task): ProgramTimer {
  const [id, kind] = [task.arg0[t], task.arg1[t]];
  const it = findTimer(task.leader[t], kind, id);
  if (it !== 0) return it;
  if (kind === TimerKind.Interval) return createIntervalTimer(t, id);
  return kind === TimerKind.Fd ? -Errno.EBADF : -Errno.EINVAL;
}

function onTimer(act: (it: ProgramTimer, t: Task) => number): SyscallHandler {
  return underTaskList((t) => {
    const it = namedTimer(t);
    return it < 0 ? it : act(it, t);
  });
}

function wakeReaders(it: ProgramTimer): void {
  if (itimer.kind[it] !== TimerKind.Fd) return;
  for (const t of threadsOf(itimer.leader[it])) {
    if (signalling.readsTimer[t] !== it) continue;
    signalling.readsTimer[t] = 0;
    wakeTask(t);
  }
}

type NewSetting = TimerSetting & { readonly flags: number };

function settime(it: ProgramTimer, t: Task, setting: NewSetting): number {
  const { valueNs, intervalNs, flags } = setting;
  if (!isTime(valueNs) || !isTime(intervalNs) || flags & ~TimerFlag.TIMER_ABSTIME)
    return -Errno.EINVAL;
  if (!hasClock(it)) return -Errno.ESRCH;
  const old = settingOf(it);
  setTimer(it, setting, flags !== 0);
  wakeReaders(it);
  return replyOfKernel(t, old);
}

function remove(it: ProgramTimer): number {
  wakeReaders(it);
  deleteTimer(it);
  return 0;
}

/** Gives the number of expiries since it was last read or set. */
function readTimerFd(t: Task): number {
  signalling.readsTimer[t] = 0;
  cancelTimeout(t);
  const it = namedTimer(t);
  if (it < 0) return it;
  if (itimer.kind[it] !== TimerKind.Fd) return -Errno.EINVAL;
  const count = forwardProgramTimer(it);
  if (count > 0) return count;
  if (itimer.isNonblocking[it]) return -Errno.EAGAIN;
  const result = blockUntil(t, itimer.expiryNs[it]);
  if (result === BLOCKED) signalling.readsTimer[t] = it;
  return restartable(result, Restart.WithFlag);
}

function setSlack(target: Task, t: Task): number {
  if (!isTime(task.arg1[t]) || task.arg1[t] > MAX_SLACK_NS) return -Errno.EINVAL;
  task.timerSlackNs[target] = task.arg1[t];
  return 0;
}

/** These go through the process's timers. */
function timed(handler: SyscallHandler): SyscallDefinition {
  return { handler, touches: Touches.Signals, cost: 4 };
}

export const timerCalls: Subsystem = {
  timers: { posix_timer_fn: onHrtimer },
  syscalls: {
    [Syscall.TimerCreate]: timed(underTaskList(timerCreate)),
    [Syscall.TimerFdCreate]: timed(underTaskList(timerfdCreate)),
    [Syscall.TimerSetTime]: timed(
      withPayload<NewSetting>((t, setting) => onTimer((it) => settime(it, t, setting))(t)),
    ),
    [Syscall.TimerGetTime]: timed(onTimer((it, t) => replyOfKernel(t, settingOf(it)))),
    [Syscall.TimerGetOverrun]: timed(onTimer((it) => itimer.overrun[it])),
    [Syscall.TimerDelete]: timed(onTimer(remove)),
    [Syscall.TimerFdRead]: timed(underTaskList(readTimerFd)),
    [Syscall.SetTimerSlack]: { handler: onTarget(setSlack), touches: Touches.Target },
  },
  exec(t) {
    withLock(taskListLock, () => {
      for (const it of timersOf(t)) if (itimer.kind[it] !== TimerKind.Interval) deleteTimer(it);
    });
  },
};
