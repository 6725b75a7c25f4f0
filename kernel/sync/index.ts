// Threads, shared variables and locks. Importing this file defines their system calls.
import "./conditions.ts";
import "./futex.ts";
import "./lifetime.ts";
import "./threads.ts";
import { messagePool } from "./counters.ts";
import { holdPool } from "./holds.ts";
import { objectPool } from "./objects.ts";
import { waiting } from "./waiters.ts";

/** All are 0 once every process has exited, but for objects that processes share. */
export function syncUsage(): { objects: number; holds: number; messages: number; waiters: number } {
  return {
    objects: objectPool.inUse(),
    holds: holdPool.inUse(),
    messages: messagePool.inUse(),
    waiters: waiting.tasks[0],
  };
}
