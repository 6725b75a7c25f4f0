// The calls of the budget monitor. A refusal's reply is its reason, as text.

export const RtmonSyscall = {
  Set: 450,
  Cancel: 451,
  Print: 452,
  WaitUntilNextPeriod: 453,
  /** For task sets: like `Set` for the caller, with the time of the first period before C and T. */
  Reserve: 1090,
} as const;

/** The module's name, which `insmod` takes in place of a file. */
export const RTMON = "rtmon";
export const RTMON_MAX_MS = 10_000;
