// No ready task waits while a CPU that it may use idles or runs something less urgent.
import { Rank } from "../../kernel/interface/events.ts";
import type { CheckFactory } from "./check.ts";
import type { CpuModel } from "./model.ts";

function rankOn({ running, isOnline }: CpuModel): number {
  return isOnline ? (running?.rank ?? Rank.Idle) : -Infinity;
}

export const checkPriority: CheckFactory = (model, violate) => ({
  onSettled(untilNs) {
    // A CPU that an overhead holds up may have a task yet to hand to any other.
    if (model.waiting.size === 0 || model.delayedUntilNs >= untilNs) return;
    const leastUrgentRank = Math.max(...model.cpus.map(rankOn));
    for (const task of model.waiting) {
      const isRealTime = task.rank >= 0 && task.rank < Rank.Fair;
      if (task.rank >= leastUrgentRank || (isRealTime && model.cpus[task.cpu].isRtThrottled))
        continue;
      const cpu = model.cpus.findIndex(
        (state, index) =>
          rankOn(state) > task.rank && task.mayUse(index) && !(isRealTime && state.isRtThrottled),
      );
      if (cpu < 0) continue;
      const { running } = model.cpus[cpu];
      const instead = running ? `runs the less urgent ${running.label}` : "idles";
      violate(`${task.label} is ready, but waits while CPU ${cpu} ${instead}`, task.pid);
    }
  },
});
