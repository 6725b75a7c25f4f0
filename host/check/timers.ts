// A timer fires once, on time, and on the CPU that it was armed for.
import { Event } from "../../kernel/interface/events.ts";
import type { CheckFactory } from "./check.ts";

interface Armed {
  readonly expiryNs: number;
  /** A timer that is armed in the past is due at once. */
  readonly dueNs: number;
  readonly cpu: number;
}

export const checkTimers: CheckFactory = (model, violate, isExact) => {
  const armed = new Map<number, Armed>();
  const isOverdue = ({ dueNs, cpu }: Armed): boolean => {
    const { delayedUntilNs, timerDelayedUntilNs } = model.cpus[cpu];
    return isExact && model.nowNs > Math.max(dueNs, delayedUntilNs, timerDelayedUntilNs);
  };
  const checkExpiry = (id: number, cpu: number, timeNs: number): void => {
    const timer = armed.get(id);
    if (!timer) violate(`timer ${id} fires on CPU ${cpu}, but is not armed`, 0);
    else if (timer.cpu !== cpu)
      violate(`timer ${id} is pinned to CPU ${timer.cpu}, but fires on CPU ${cpu}`, 0);
    else if (timeNs < timer.expiryNs || isOverdue(timer)) {
      violate(`timer ${id} expires at ${timer.expiryNs} ns, but fires at ${timeNs} ns`, 0);
    }
  };
  return {
    events: [Event.TimerStart, Event.TimerExpire, Event.TimerCancel],
    onRecord({ type, timeNs, cpu, a: id, c: expiryNs, d }) {
      if (type === Event.TimerStart)
        armed.set(id, { expiryNs, dueNs: Math.max(expiryNs, model.nowNs), cpu: d >> 8 });
      if (type === Event.TimerExpire) checkExpiry(id, cpu, timeNs);
      if (type === Event.TimerExpire || type === Event.TimerCancel) armed.delete(id);
    },
    onEnd() {
      for (const [id, timer] of armed) {
        if (isOverdue(timer))
          violate(`timer ${id} on CPU ${timer.cpu} never fires`, 0, timer.dueNs);
      }
    },
  };
};
