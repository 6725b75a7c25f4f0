/** Linux's signal numbers on x86-64. Any number up to 64 may be sent. */
export const Signal = {
  SIGHUP: 1,
  SIGINT: 2,
  SIGQUIT: 3,
  SIGABRT: 6,
  SIGKILL: 9,
  SIGUSR1: 10,
  SIGUSR2: 12,
  SIGPIPE: 13,
  SIGALRM: 14,
  SIGTERM: 15,
  SIGCHLD: 17,
  SIGCONT: 18,
  SIGSTOP: 19,
  SIGTSTP: 20,
  SIGXCPU: 24,
} as const;

export const MAX_SIGNAL = 64;
/** Real-time signals, from 32 on, always take their default action. */
export const MAX_CATCHABLE_SIGNAL = 31;

export const Disposition = { Default: 0, Ignore: 1, Handle: 2 } as const;

export const WaitFlag = { WNOHANG: 1, WUNTRACED: 2 } as const;

/** Why a child is reported by `waitpid`. */
export interface ChildStatus {
  readonly pid: number;
  readonly state: "exited" | "killed" | "stopped";
  /** As a shell shows it: the exit status, or 128 plus the signal. */
  readonly status: number;
  /** The signal that killed or stopped it, or 0. */
  readonly signal: number;
}
