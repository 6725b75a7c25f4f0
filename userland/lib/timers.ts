// POSIX timers, interval timers and timerfd. All times are nanoseconds.
import { Signal } from "../../kernel/abi/signals.ts";
import { Syscall } from "../../kernel/abi/syscalls.ts";
import { Itimer, TimerKind, type TimerSetting } from "../../kernel/abi/timers.ts";
import { type Operation, replyOf, trap, trapWith } from "../call.ts";
import { integer, nanoseconds, rejectArgument, withKeys } from "../check.ts";
import { seconds } from "./time.ts";

export interface TimerEvent {
  /** SIGALRM by default. With 0 there is none, and the timer can only be read. */
  readonly signal?: number;
  /** For the signal's `SignalInfo`. The timer's id by default. */
  readonly value?: number;
  /** The thread that gets the signal, if it is not for the whole process. */
  readonly tid?: number;
}

type OldSetting = Operation<TimerSetting | undefined>;

function setTime(
  call: string,
  kind: number,
  id: number,
  setting: Partial<TimerSetting>,
  flags: number,
): OldSetting {
  const given = withKeys(call, "times", setting, ["valueNs", "intervalNs"]);
  const [valueNs, intervalNs] = (["valueNs", "intervalNs"] as const).map((name) => {
    const timeNs = nanoseconds(call, name, given[name] ?? 0);
    return timeNs < Infinity ? timeNs : rejectArgument(call, `${name} must be finite`, timeNs);
  });
  const payload = { valueNs, intervalNs, flags: integer(call, "the flags", flags) };
  return replyOf(trapWith(Syscall.TimerSetTime, payload, integer(call, "the timer", id), kind));
}

function onTimer(call: string, nr: number, kind: number, id: number): Operation<number> {
  return trap(nr, integer(call, "the timer", id), kind);
}

/** Makes a timer on one of `Clock`, and gives its id. It is not armed yet. */
export function timer_create(clock: number, event: TimerEvent = {}): Operation<number> {
  const call = "timer_create";
  withKeys(call, "event's keys", event, ["signal", "value", "tid"]);
  const { signal = Signal.SIGALRM, value, tid = 0 } = event;
  return trap(
    Syscall.TimerCreate,
    integer(call, "the clock", clock),
    integer(call, "the signal", signal),
    integer(call, "the tid", tid),
    value === undefined ? Number.NaN : integer(call, "the value", value),
  );
}

/**
 * Arms the timer, or with a `valueNs` of 0 stops it. Gives the old setting. With
 * `TimerFlag.TIMER_ABSTIME`, `valueNs` is a time on the timer's clock.
 *
 * @example
 * yield* sigprocmask(SignalMask.SIG_BLOCK, [Signal.SIGRTMIN]);
 * const timer = yield* timer_create(Clock.CLOCK_MONOTONIC, { signal: Signal.SIGRTMIN });
 * yield* timer_settime(timer, { valueNs: ms(10), intervalNs: ms(10) });
 * while ((yield* sigwait([Signal.SIGRTMIN])) > 0) yield* compute(ms(2));
 */
export function timer_settime(id: number, setting: Partial<TimerSetting>, flags = 0): OldSetting {
  return setTime("timer_settime", TimerKind.Posix, id, setting, flags);
}

export function timer_gettime(id: number): Operation<TimerSetting | undefined> {
  return replyOf(onTimer("timer_gettime", Syscall.TimerGetTime, TimerKind.Posix, id));
}

/** The overrun of the timer's signal that was taken last. */
export function timer_getoverrun(id: number): Operation<number> {
  return onTimer("timer_getoverrun", Syscall.TimerGetOverrun, TimerKind.Posix, id);
}

export function timer_delete(id: number): Operation<number> {
  return onTimer("timer_delete", Syscall.TimerDelete, TimerKind.Posix, id);
}

/** Sets one of the process's three `Itimer`s. Gives the old setting. */
export function setitimer(which: number, setting: Partial<TimerSetting>): OldSetting {
  return setTime("setitimer", TimerKind.Interval, which, setting, 0);
}

export function getitimer(which: number): Operation<TimerSetting | undefined> {
  return replyOf(onTimer("getitimer", Syscall.TimerGetTime, TimerKind.Interval, which));
}

/** Asks for SIGALRM after whole seconds, or with 0 cancels it. Gives what was left of the last. */
export function* alarm(delaySeconds: number): Operation<number> {
  const valueNs = seconds(integer("alarm", "the seconds", delaySeconds));
  const old = yield* setTime("alarm", TimerKind.Interval, Itimer.ITIMER_REAL, { valueNs }, 0);
  if (!old) return -1;
  return old.valueNs === 0 ? 0 : Math.max(Math.round(old.valueNs / 1e9), 1);
}

/** Makes a timer that is read, and sends no signal. `flags` may be `TimerFlag.TFD_NONBLOCK`. */
export function timerfd_create(clock: number, flags = 0): Operation<number> {
  const call = "timerfd_create";
  return trap(
    Syscall.TimerFdCreate,
    integer(call, "the clock", clock),
    integer(call, "the flags", flags),
  );
}

/** Like `timer_settime`. */
export function timerfd_settime(fd: number, setting: Partial<TimerSetting>, flags = 0): OldSetting {
  return setTime("timerfd_settime", TimerKind.Fd, fd, setting, flags);
}

export function timerfd_gettime(fd: number): Operation<TimerSetting | undefined> {
  return replyOf(onTimer("timerfd_gettime", Syscall.TimerGetTime, TimerKind.Fd, fd));
}

/** Waits until the timer has expired, and gives how often it has since it was last read or set. */
export function timerfd_read(fd: number): Operation<number> {
  return onTimer("timerfd_read", Syscall.TimerFdRead, TimerKind.Fd, fd);
}

export function timerfd_close(fd: number): Operation<number> {
  return onTimer("timerfd_close", Syscall.TimerDelete, TimerKind.Fd, fd);
}

/** Lets a fair thread's sleeps and timed waits end up to this much late. Pid 0 is the caller. */
export function setTimerSlack(pid: number, slackNs: number): Operation<number> {
  return trap(
    Syscall.SetTimerSlack,
    integer("setTimerSlack", "the pid", pid),
    nanoseconds("setTimerSlack", "the slack", slackNs),
  );
}
