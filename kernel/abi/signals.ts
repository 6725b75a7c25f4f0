import { listToMask, type Mask, maskToList } from "../../machine/cpu-mask.ts";

/** Linux's signal numbers on x86-64. Any number up to 64 may be sent. */
export const Signal = {
  SIGHUP: 1,
  SIGINT: 2,
  SIGQUIT: 3,
  SIGILL: 4,
  SIGTRAP: 5,
  SIGABRT: 6,
  SIGBUS: 7,
  SIGFPE: 8,
  SIGKILL: 9,
  SIGUSR1: 10,
  SIGSEGV: 11,
  SIGUSR2: 12,
  SIGPIPE: 13,
  SIGALRM: 14,
  SIGTERM: 15,
  SIGCHLD: 17,
  SIGCONT: 18,
  SIGSTOP: 19,
  SIGTSTP: 20,
  SIGTTIN: 21,
  SIGTTOU: 22,
  SIGURG: 23,
  SIGXCPU: 24,
  SIGVTALRM: 26,
  SIGPROF: 27,
  SIGWINCH: 28,
  /** As glibc has it, which keeps two for itself. */
  SIGRTMIN: 34,
  SIGRTMAX: 64,
} as const;

export const MAX_SIGNAL = 64;
/** From here on, signals queue. */
export const FIRST_QUEUED_SIGNAL = 32;

export function isSignal(signal: number): boolean {
  return Number.isInteger(signal) && signal >= 1 && signal <= MAX_SIGNAL;
}

/** Bit n - 1 is signal n. */
export type SignalSet = Mask;

export function signalSetOf(signals: readonly number[]): SignalSet {
  return listToMask(signals.map((signal) => signal - 1));
}

export function signalsIn([low, high]: SignalSet): number[] {
  return maskToList(low, high).map((bit) => bit + 1);
}

export const Disposition = { Default: 0, Ignore: 1, Handle: 2 } as const;

export const SignalFlag = {
  SA_NOCLDSTOP: 1,
  SA_NOCLDWAIT: 2,
  SA_RESTART: 0x1000_0000,
  SA_NODEFER: 0x4000_0000,
  SA_RESETHAND: 0x8000_0000,
} as const;

/** The payload of `SigAction`. Without one, the handler runs on one thread at a time. */
export interface ActionOptions {
  readonly flags: number;
  readonly mask: SignalSet;
}

/** What `sigprocmask` does with its set. */
export const SignalMask = { SIG_BLOCK: 0, SIG_UNBLOCK: 1, SIG_SETMASK: 2 } as const;

/** Where a signal came from. */
export const SignalCode = {
  SI_USER: 0,
  SI_QUEUE: -1,
  SI_TIMER: -2,
  SI_TKILL: -6,
  SI_KERNEL: 128,
  CLD_EXITED: 1,
  CLD_KILLED: 2,
  CLD_STOPPED: 5,
  CLD_CONTINUED: 6,
} as const;

export interface SignalInfo {
  readonly signal: number;
  /** One of `SignalCode`. */
  readonly code: number;
  /** The process that sent it or, for SIGCHLD, the child. 0 for the kernel. */
  readonly pid: number;
  /** Given to `sigqueue` or `timer_create`. For SIGCHLD, the exit status or the signal. */
  readonly value: number;
  /** How many more times its timer expired while it was pending. */
  readonly overrun: number;
}

/** The reply to `SigTake`. */
export interface SignalFrame {
  /** Missing if the signal has gone meanwhile. */
  readonly info?: SignalInfo;
  readonly flags: number;
  /** For `SigReturn`. */
  readonly mask: SignalSet;
}

/**
 * Results that no program sees, with Linux's numbers. The call is made again, unless a handler
 * turns them into EINTR.
 */
export const Restart = { WithFlag: -512, Always: -513, UnlessHandled: -514 } as const;

export function isRestart(result: number): boolean {
  return result <= Restart.WithFlag && result >= Restart.UnlessHandled;
}

export const WaitFlag = { WNOHANG: 1, WUNTRACED: 2, WCONTINUED: 8 } as const;

/** Why a child is reported by `waitpid`. */
export interface ChildStatus {
  readonly pid: number;
  readonly state: "exited" | "killed" | "stopped" | "continued";
  /** As a shell shows it: the exit status, or 128 plus the signal. */
  readonly status: number;
  /** The signal that killed, stopped or continued it, or 0. */
  readonly signal: number;
}
