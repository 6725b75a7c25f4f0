// Measuring unbounded priority inversion: the time for which a lock's holder is ready, but a task
// that its first waiter outranks has the CPU. Context switches are watched only during such waits.
import { core } from "../../machine/core.ts";
import { defineGlobals, defineTable, FLOAT, INT, perCpu } from "../../machine/ram.ts";
import { cpuState } from "../cpus.ts";
import { hooks, watching } from "../hooks.ts";
import { MAX_TASKS } from "../interface/config.ts";
import { Rank, SyncEvent } from "../interface/events.ts";
import { withLock } from "../spinlock.ts";
import { IN_TRANSIT, slotOf, type Task, task, taskInSlot } from "../task.ts";
import { isTraced, trace } from "../trace.ts";
import { holderOf, inherits } from "./holds.ts";
import { object, type SyncObject, syncLock } from "./objects.ts";
import { unlink } from "./pool.ts";
import { Want, waiter } from "./waiters.ts";

const STRIDE = 4;

/** A row for each exposed waiter, with how things stood at its last sample. */
const exposure = defineTable(MAX_TASKS + 1, STRIDE, {
  next: INT,
  object: INT,
  holder: INT,
  /** The lower-priority task on the holder's CPU, or 0. */
  intruderPid: INT,
  holderGeneration: FLOAT,
  holderReadyNs: FLOAT,
});
const exposures = defineGlobals({ first: INT });

/** For how long it has been ready without running, in all its life. */
function readyNs(t: Task): number {
  return task.waitNs[t] + Math.max(core.nowNs - task.readySinceNs[t], 0);
}

/** The end of the chain of holders. Timed waits can form a cycle, hence the bound. */
function lastHolder(o: SyncObject): Task {
  let t = holderOf(o);
  for (let links = 0; links < MAX_TASKS && holderOf(waiter.object[t]) !== 0; links++) {
    t = holderOf(waiter.object[t]);
  }
  return t;
}

/** No CPU has switched since the last sample, so whoever ran then has run until now. */
function sample(row: number): void {
  const t = taskInSlot(row / STRIDE);
  const o = exposure.object[row];
  const old = exposure.holder[row];
  if (exposure.intruderPid[row] !== 0 && task.generation[old] === exposure.holderGeneration[row]) {
    const lostNs = readyNs(old) - exposure.holderReadyNs[row];
    if (lostNs > 0)
      trace(SyncEvent.Inversion, object.id[o], task.pid[t], exposure.intruderPid[row], lostNs);
  }
  const holder = lastHolder(o);
  const cpu = holder === 0 ? IN_TRANSIT : task.cpu[holder];
  const running = cpu === IN_TRANSIT ? 0 : cpuState.current[perCpu(cpu)];
  const intrudes = running !== 0 && running !== holder && task.rank[running] > task.rank[t];
  exposure.holder[row] = holder;
  exposure.holderGeneration[row] = task.generation[holder];
  exposure.holderReadyNs[row] = readyNs(holder);
  exposure.intruderPid[row] = intrudes ? task.pid[running] : 0;
}

function sampleAll(): void {
  for (let row = exposures.first[0]; row !== 0; row = exposure.next[row]) sample(row);
}

/** Call when the object's waiters or holders have changed. */
export function watchForInversion(o: SyncObject): void {
  const old = object.exposedWaiter[o];
  const first = object.firstWaiter[o];
  const isUrgent = first !== 0 && waiter.rank[first] < Rank.Fair;
  const isExposed = isUrgent && waiter.want[first] <= Want.Shared && !inherits(o);
  const t = isExposed && isTraced(SyncEvent.Inversion) ? first : 0;
  if (old !== 0) sample(slotOf(old) * STRIDE);
  if (t === old) return;
  object.exposedWaiter[o] = t;
  if (old !== 0)
    exposures.first[0] = unlink(exposures.first[0], exposure.next, slotOf(old) * STRIDE);
  if (t !== 0) {
    const row = slotOf(t) * STRIDE;
    exposure.object[row] = o;
    exposure.intruderPid[row] = 0;
    exposure.next[row] = exposures.first[0];
    exposures.first[0] = row;
    sample(row);
  }
  watching.forLocks[0] = exposures.first[0] === 0 ? 0 : 1;
}

hooks.contextSwitch.push(() => {
  if (watching.forLocks[0]) withLock(syncLock, sampleAll);
});
hooks.powerOff.push(sampleAll);
