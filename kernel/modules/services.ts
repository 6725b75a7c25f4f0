// What a module's callbacks can ask of the kernel, apart from tasks, timers and locks.
import { format } from "node:util";
import { core } from "../../machine/core.ts";
import { MAX_TIME_NS } from "../../machine/limits.ts";
import { LOWEST_ERROR } from "../abi/syscalls.ts";
import { printk } from "../printk.ts";
import { blockUntil } from "../sleep.ts";
import { reply } from "../syscall.ts";
import type { Services } from "./api.ts";
import { currentContext, diagnose, isRehearsal, Occasion } from "./context.ts";
import { checkInteger } from "./mistakes.ts";
import { findHandle, listHandles } from "./tasks.ts";

function now(): number {
  return Math.max(core.nowNs, 0);
}

function sleep(durationNs: number): void {
  const context = currentContext();
  const { module, occasion, held } = context;
  if (occasion.isInterrupt) {
    diagnose(
      `sleeping in ${occasion.name}, which runs in interrupt context and has no task to put to sleep; start a timer instead`,
    );
  }
  if (held.length > 0) {
    diagnose(`sleeping under a spinlock: "${module.locks[held[0].index]}" has been held`, held[0]);
  }
  if (occasion !== Occasion.Syscall) {
    diagnose(`sleeping in ${occasion.name}; only a system call's handler can sleep`);
  }
  checkInteger("sleep: the duration in ns", durationNs, 0, MAX_TIME_NS);
  context.isCallerAsleep = true;
  blockUntil(context.caller, now() + durationNs);
}

function refuse(errno: number, reason: string): number {
  const { caller } = currentContext();
  checkInteger("refuse: the errno", errno, 1, -LOWEST_ERROR);
  if (caller !== 0) reply(caller, String(reason));
  return -errno;
}

/** Makes `read` fail in `init`, where each core would get another answer. */
function inCallbacks(read: () => number): () => number {
  return () => {
    currentContext();
    return read();
  };
}

export const services: Services = {
  now: inCallbacks(now),
  cpu: inCallbacks(() => core.cpu),
  cpuCount: () => core.cpuCount,
  findTask: (pid) => findHandle(pid, currentContext().occasion),
  tasks: () => listHandles(currentContext().occasion),
  printk(...values) {
    if (!isRehearsal()) printk(format(...values));
  },
  sleep,
  refuse,
};
