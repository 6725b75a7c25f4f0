// No task runs outside its mask, on two CPUs, or while it is not runnable.
import { Event } from "../../kernel/interface/events.ts";
import { maskToList } from "../../machine/cpu-mask.ts";
import { formatCpuList } from "../base/text.ts";
import type { CheckFactory } from "./check.ts";
import type { TaskModel } from "./model.ts";

export const checkPlacement: CheckFactory = (model, violate) => {
  const checkRunning = (task: TaskModel, cpu: number): void => {
    if (!task.mayUse(cpu)) {
      const mask = formatCpuList(maskToList(task.allowedLow, task.allowedHigh));
      violate(`${task.label} runs on CPU ${cpu}, outside its mask ${mask}`, task.pid);
    } else if (task.blockedBy !== 0)
      violate(`${task.label} runs on CPU ${cpu}, but is not runnable`, task.pid);
  };
  return {
    onRecord({ type, cpu, c: nextPid }) {
      if (type !== Event.Switch || nextPid === 0) return;
      const next = model.task(nextPid);
      if (next.runningOn < 0) checkRunning(next, cpu);
      else violate(`${next.label} runs on two CPUs, ${next.runningOn} and ${cpu}`, nextPid);
    },
    onSettled(untilNs) {
      model.cpus.forEach(({ running, delayedUntilNs }, cpu) => {
        if (running && delayedUntilNs < untilNs) checkRunning(running, cpu);
      });
    },
  };
};
