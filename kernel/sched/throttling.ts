// The sysctls of real-time throttling, which also set the limit of deadline admission.
import { core } from "../../machine/core.ts";
import { Errno } from "../abi/errno.ts";
import { withLock } from "../spinlock.ts";
import { defineSetting, settings } from "../sysctl.ts";
import { taskListLock } from "../task-list.ts";
import { partitionFits } from "./partitions.ts";
import { account, queueChanged } from "./queue.ts";
import { restartRealTimePeriod } from "./realtime.ts";
import { lockRq, unlockRq } from "./rq.ts";
import { setRealTimeThrottled } from "./timers.ts";

function change(cell: Float64Array, value: number): number {
  const cpus = Array.from({ length: core.cpuCount }, (_, cpu) => cpu);
  const oldValue = cell[0];
  cell[0] = value;
  let refusal = cpus.every((cpu) => partitionFits(cpu, 0)) ? 0 : -Errno.EBUSY;
  if (settings.rtRuntimeUs[0] > settings.rtPeriodUs[0]) refusal = -Errno.EINVAL;
  if (refusal !== 0) cell[0] = oldValue;
  for (const cpu of refusal === 0 ? cpus : []) {
    lockRq(cpu);
    account(cpu);
    restartRealTimePeriod(cpu);
    setRealTimeThrottled(cpu, false);
    queueChanged(cpu);
    unlockRq(cpu);
  }
  return refusal;
}

function define(name: string, cell: Float64Array, min: number, initial: number): void {
  const write = (value: number): number => withLock(taskListLock, () => change(cell, value));
  defineSetting(name, cell, [min, 2 ** 31 - 1], () => initial, write);
}

define("kernel.sched_rt_period_us", settings.rtPeriodUs, 1, 1e6);
define("kernel.sched_rt_runtime_us", settings.rtRuntimeUs, -1, -1);
