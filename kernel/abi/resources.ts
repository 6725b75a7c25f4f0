/** For `prlimit`, with Linux's numbers. */
export const Resource = {
  RLIMIT_CPU: 0,
  RLIMIT_FSIZE: 1,
  RLIMIT_DATA: 2,
  RLIMIT_STACK: 3,
  RLIMIT_CORE: 4,
  RLIMIT_RSS: 5,
  RLIMIT_NPROC: 6,
  RLIMIT_NOFILE: 7,
  RLIMIT_MEMLOCK: 8,
  RLIMIT_AS: 9,
  RLIMIT_LOCKS: 10,
  RLIMIT_SIGPENDING: 11,
  RLIMIT_MSGQUEUE: 12,
  RLIMIT_NICE: 13,
  RLIMIT_RTPRIO: 14,
  RLIMIT_RTTIME: 15,
} as const;

/** Stands for Infinity in a call's payload, since JSON has none. */
export const RLIM_INFINITY = Number.MAX_SAFE_INTEGER;

/** In Linux's units: microseconds for RLIMIT_RTTIME, and seconds for RLIMIT_CPU. */
export interface Rlimit {
  readonly soft: number;
  readonly hard: number;
}
