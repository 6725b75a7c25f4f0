// Time is conserved: it never runs backwards, and a task is charged exactly for when it ran.
import type { CheckFactory } from "./check.ts";

export const checkTime: CheckFactory = (model, violate, isExact) => ({
  onRecord({ timeNs, cpu }) {
    if (isExact && Math.max(timeNs, 0) < model.nowNs)
      violate(`CPU ${cpu} acts in the past, at ${timeNs} ns`, 0);
  },
  onStats({ pid, cpuNs }) {
    const task = model.task(pid);
    const ranNs = task.cpuNs(model.nowNs);
    if (isExact && ranNs !== cpuNs)
      violate(`${task.label} ran for ${ranNs} ns, but is charged ${cpuNs} ns`, pid);
  },
});
