// Overheads, which are 0 unless a sysctl sets them. None applies before time 0.
import { core, registers, stall } from "../machine/core.ts";
import { perCpu } from "../machine/ram.ts";
import { Event } from "./interface/events.ts";
import { settings } from "./sysctl.ts";
import { isTraced, trace } from "./trace.ts";

/** Keeps this core from its work and its interrupts. Its current task is charged for the time. */
export function spendOverhead(costNs: number): void {
  if (costNs === 0 || core.nowNs < 0) return;
  stall(costNs);
  if (isTraced(Event.Delay))
    trace(Event.Delay, core.cpu, registers.maskedUntilNs[perCpu(core.cpu)]);
}

/** When an IPI that is sent now reaches `cpu`. */
export function ipiArrivalNs(cpu: number): number {
  if (settings.ipiNs[0] === 0 || core.nowNs < 0) return core.nowNs;
  const arrivalNs = core.nowNs + settings.ipiNs[0];
  if (isTraced(Event.Delay)) trace(Event.Delay, cpu, arrivalNs);
  return arrivalNs;
}

/** When `cpu` is interrupted for a timer that expires at `expiryNs`. */
export function timerInterruptNs(cpu: number, expiryNs: number): number {
  if (settings.timerLatencyNs[0] === 0 || expiryNs < 0) return expiryNs;
  const interruptNs = expiryNs + settings.timerLatencyNs[0];
  if (isTraced(Event.Delay)) trace(Event.Delay, cpu, interruptNs, 1);
  return interruptNs;
}
