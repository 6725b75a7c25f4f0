// The timers that programs make: POSIX timers, interval timers and timerfd.

/** In the whole machine. */
export const MAX_PROGRAM_TIMERS = 8192;
/** A minute, which leaves room for it in a log record. */
export const MAX_SLACK_NS = 60e9;

export const Itimer = { ITIMER_REAL: 0, ITIMER_VIRTUAL: 1, ITIMER_PROF: 2 } as const;
export const TimerFlag = { TIMER_ABSTIME: 1, TFD_NONBLOCK: 0x800 } as const;

/** Each has ids of its own. An interval timer's is its `Itimer`. */
export const TimerKind = { Posix: 0, Interval: 1, Fd: 2 } as const;

export interface TimerSetting {
  /** Until it next expires. 0 is a timer that is not armed. */
  readonly valueNs: number;
  /** 0 for a timer that expires once. */
  readonly intervalNs: number;
}
