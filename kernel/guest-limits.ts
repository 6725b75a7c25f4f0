// What users' JavaScript may take from the host. host/worker/limits.ts and the watchdog enforce it.
import { bus, defineGlobals, FLOAT } from "../machine/ram.ts";
import type { Subsystem } from "./hooks.ts";
import { writeSysctl } from "./sysctl.ts";

export const guestLimit = defineGlobals({ loopRounds: FLOAT, bufferMb: FLOAT });

export const LimitSysctl = {
  LoopRounds: "guest.max_loop_rounds",
  HangMs: "guest.hang_timeout_ms",
  BufferMb: "guest.max_buffer_mb",
} as const;

export const guestLimits: Subsystem = {
  settings: {
    [LimitSysctl.LoopRounds]: [guestLimit.loopRounds, [1, Number.MAX_SAFE_INTEGER], 1e9],
    [LimitSysctl.HangMs]: [bus.hangTimeoutMs, [100, 1e9], 8000],
    [LimitSysctl.BufferMb]: [guestLimit.bufferMb, [1, 2 ** 20], 1024],
  },
  // Modules load before the other sysctls are set, and their code is limited too.
  boot({ sysctls, modules }) {
    if (modules.length === 0) return;
    for (const name of Object.values(LimitSysctl)) {
      if (name in sysctls) writeSysctl(name, sysctls[name]);
    }
  },
};
