// Taking CPUs offline and bringing them back. An offline CPU's worker stays, as a home.
import { core } from "../machine/core.ts";
import { perCpu } from "../machine/ram.ts";
import { Errno } from "./abi/errno.ts";
import { cpuState, topology } from "./cpus.ts";
import { Blocked } from "./interface/events.ts";
import { printk } from "./printk.ts";
import { updateAllowed } from "./sched/allowed.ts";
import { partitionFits } from "./sched/partitions.ts";
import { requestReschedule } from "./sched/queue.ts";
import { lockRq, lockTask, rq, unlockRq } from "./sched/rq.ts";
import { enforceAllowed } from "./sched/state.ts";
import { traceCpuState } from "./sched/timers.ts";
import { withLock } from "./spinlock.ts";
import { task } from "./task.ts";
import { allTasks, taskListLock } from "./task-list.ts";

function toggle(cpu: number): void {
  (cpu < 32 ? topology.onlineLow : topology.onlineHigh)[0] ^= 1 << cpu;
  lockRq(cpu);
  cpuState.isOffline[perCpu(cpu)] ^= 1;
  traceCpuState(cpu);
  unlockRq(cpu);
  for (const t of allTasks()) {
    const taskCpu = lockTask(t);
    updateAllowed(taskCpu, t, (task.blockedBy[t] & ~Blocked.Moving) === 0);
    unlockRq(enforceAllowed(taskCpu, t));
  }
  // The reschedule sends an offline CPU's timers away, and finds work for an online one.
  lockRq(cpu);
  rq.shouldPull[perCpu(cpu)] = 1;
  requestReschedule(cpu);
  unlockRq(cpu);
}

/** Returns 0 or a negated error number. As on x86, CPU 0 cannot go. */
export function setCpuOnline(cpu: number, isOnline: boolean): number {
  if (!Number.isInteger(cpu) || cpu < 1 || cpu >= core.cpuCount) return -Errno.ENOENT;
  return withLock(taskListLock, () => {
    if (isOnline === !cpuState.isOffline[perCpu(cpu)]) return 0;
    if (!isOnline && !partitionFits(cpu, 0, cpu)) return -Errno.EBUSY;
    toggle(cpu);
    const booting = `smpboot: Booting Node 0 Processor ${cpu} APIC 0x${cpu.toString(16)}`;
    printk(isOnline ? booting : `smpboot: CPU ${cpu} is now offline`);
    return 0;
  });
}
