// No task uses more than its budget in a period, be it rtmon's or a deadline server's.
import { Policy } from "../../kernel/abi/sched.ts";
import { Event, Throttler } from "../../kernel/interface/events.ts";
import type { CheckFactory } from "./check.ts";

interface Period {
  readonly startNs: number;
  readonly budgetNs: number;
  /** The task's CPU time at which the budget is used up. */
  readonly limitNs: number;
}

export const checkBudgets: CheckFactory = (model, violate, isExact) => {
  /** By `Throttler`, then by pid. */
  const periods = [new Map<number, Period>(), new Map<number, Period>()];
  return {
    events: [Event.Replenish, Event.Throttle],
    onRecord({ type, a: pid, b, c: throttler, d }) {
      if (!isExact) return;
      if (type === Event.Replenish && b > 0) {
        // A deadline task's budget is work, which takes longest on the slowest CPU.
        const timeNs = throttler === Throttler.Deadline ? Math.ceil(b / model.slowestSpeed) : b;
        const limitNs = model.task(pid).cpuNs(model.nowNs) + timeNs;
        periods[throttler].set(pid, { startNs: model.nowNs, budgetNs: b, limitNs });
      } else if (type === Event.Replenish || (type === Event.Throttle && d === 1)) {
        periods[throttler].delete(pid);
      } else if (type === Event.Allowed && d !== Policy.SCHED_DEADLINE) {
        periods[Throttler.Deadline].delete(pid);
      }
    },
    onSettled(untilNs) {
      const delayedUntilNs = Math.max(model.delayedUntilNs, model.timerDelayedUntilNs);
      for (const { running: task } of model.cpus) {
        for (const period of task ? periods.map((byPid) => byPid.get(task.pid)) : []) {
          // An overhead can hold up the interrupt that enforces the budget.
          if (!task || !period || delayedUntilNs >= period.startNs) continue;
          const excessNs = task.cpuNs(untilNs) - period.limitNs;
          if (excessNs <= 0) continue;
          violate(
            `${task.label} runs on after using its budget of ${period.budgetNs} ns`,
            task.pid,
            untilNs - excessNs,
          );
        }
      }
    },
    onStats({ pid }) {
      for (const byPid of periods) byPid.delete(pid);
    },
  };
};
