// rtmon, the budget monitor: a task that is admitted with (C, T) gets C of CPU time in every T.
// It is an ordinary module, and uses nothing that a user's module could not.
import {
  describeMiss,
  findMiss,
  findMissPerCpu,
  type Reservation,
  RTMON,
  RTMON_MAX_MS,
  RtmonSyscall,
  SAFE_SHARE,
  shareOf,
} from "../abi/rtmon.ts";
import { defineModule, Errno, type Kernel, type Task } from "../modules/api.ts";
import { declareBudgets } from "./budgets.ts";

const NS_PER_MS = 1e6;
const INIT_PID = 1;
const EVERY_TASK = -1;

function isValid(costMs: number, periodMs: number): boolean {
  const areWhole = Number.isInteger(costMs) && Number.isInteger(periodMs);
  return areWhole && costMs >= 1 && costMs <= periodMs && periodMs <= RTMON_MAX_MS;
}

function init(kernel: Kernel): void {
  const budgets = declareBudgets(kernel);
  /** Guards which tasks are monitored, and their affinity. Comes before the budgets' lock. */
  const admissionLock = kernel.spinlock("admission");
  /** Guarded by `admissionLock`: the sum of the monitored tasks' shares. */
  const total = kernel.globalFields("share");
  const isPerCpu = kernel.sysctl("per_cpu_admission", {
    min: 0,
    max: 1,
    initial: 0,
    onChange: (value, apply) =>
      admissionLock.hold(() =>
        value === 0 && findMiss(admitted().map((task) => reservationOf(task)))
          ? -Errno.EBUSY
          : apply(),
      ),
  });

  function isMonitored(task: Task): boolean {
    return budgets.of(task).periodNs > 0;
  }

  function admitted(): Task[] {
    return kernel.tasks().filter((task) => isMonitored(task) && !task.isDying);
  }

  function reservationOf(task: Task, cpus?: readonly number[]): Reservation {
    const { costNs, periodNs } = budgets.of(task);
    return { pid: task.pid, costMs: costNs / NS_PER_MS, periodMs: periodNs / NS_PER_MS, cpus };
  }

  function findObjection(wanted: Reservation, cpus: readonly number[]): string | undefined {
    if (total.share + shareOf(wanted) <= SAFE_SHARE) return undefined;
    const readsAffinity = isPerCpu.value === 1;
    const all = admitted()
      .filter(({ pid }) => pid !== wanted.pid)
      .map((task) => reservationOf(task, readsAffinity ? task.cpus : undefined));
    all.push(wanted);
    const miss = readsAffinity ? findMissPerCpu(all, cpus) : findMiss(all);
    return miss && describeMiss(miss);
  }

  function onTarget(caller: Task, pid: number, act: (task: Task) => number): number {
    const task = pid === 0 ? caller : kernel.findTask(pid);
    return task && !task.isDying
      ? act(task)
      : kernel.refuse(Errno.ESRCH, `there is no task with PID ${pid}`);
  }

  function set(task: Task, costMs: number, periodMs: number, startNs?: number): number {
    const { pid } = task;
    if (!isValid(costMs, periodMs)) {
      const rule = `C and T must be whole numbers of ms with 1 <= C <= T <= ${RTMON_MAX_MS}`;
      return kernel.refuse(Errno.EINVAL, `${rule}, not C ${costMs} and T ${periodMs}`);
    }
    if (pid === INIT_PID) return kernel.refuse(Errno.EPERM, "init cannot be monitored");
    return admissionLock.hold(() => {
      if (isMonitored(task)) return kernel.refuse(Errno.EEXIST, `PID ${pid} has an rtmon already`);
      const wanted = { pid, costMs, periodMs, cpus: task.cpus };
      const objection = findObjection(wanted, wanted.cpus);
      if (objection) return kernel.refuse(Errno.EBUSY, objection);
      total.share += shareOf(wanted);
      budgets.begin(task, { costNs: costMs * NS_PER_MS, periodNs: periodMs * NS_PER_MS }, startNs);
      return 0;
    });
  }

  /** Returns whether the task was monitored. */
  function stop(task: Task): boolean {
    return admissionLock.hold(() => {
      if (!isMonitored(task)) return false;
      total.share -= shareOf(reservationOf(task));
      budgets.end(task);
      return true;
    });
  }

  function refuseUnmonitored({ pid }: Task): number {
    return kernel.refuse(Errno.ENOENT, `PID ${pid} has no rtmon`);
  }

  function print(task: Task): number {
    const { costNs, periodNs, usedNs } = budgets.read(task);
    const [cost, period, usage] = [costNs, periodNs, usedNs].map((ns) =>
      Math.floor(ns / NS_PER_MS),
    );
    kernel.printk(`print_rtmon: PID ${task.pid}, C ${cost} ms, T ${period} ms, usage ${usage} ms`);
    return 0;
  }

  kernel.syscall(RtmonSyscall.Set, (caller, pid, costMs, periodMs) =>
    onTarget(caller, pid, (task) => set(task, costMs, periodMs)),
  );
  kernel.syscall(RtmonSyscall.Reserve, (caller, startNs, costMs, periodMs) =>
    Number.isSafeInteger(startNs) && startNs >= 0
      ? set(caller, costMs, periodMs, startNs)
      : -Errno.EINVAL,
  );
  kernel.syscall(RtmonSyscall.Cancel, (caller, pid) =>
    onTarget(caller, pid, (task) => (stop(task) ? 0 : refuseUnmonitored(task))),
  );
  kernel.syscall(RtmonSyscall.Print, (caller, pid) =>
    pid === EVERY_TASK
      ? admissionLock.hold(() => admitted().forEach(print))
      : onTarget(caller, pid, print),
  );
  kernel.syscall(
    RtmonSyscall.WaitUntilNextPeriod,
    (caller) => (budgets.suspendUntilNextPeriod(caller) ? 0 : refuseUnmonitored(caller)),
    (caller) => (isMonitored(caller) ? 0 : refuseUnmonitored(caller)),
  );

  kernel.onAffinityChange((task, cpus, apply) =>
    admissionLock.hold(() => {
      const isTested = isPerCpu.value && isMonitored(task);
      return isTested && findObjection(reservationOf(task, cpus), cpus) ? -Errno.EBUSY : apply();
    }),
  );
  // Nobody can find an exiting task any more, so one that is not monitored needs no lock.
  kernel.onExit((task) => isMonitored(task) && stop(task));
  kernel.onUnload(() => kernel.tasks().forEach(stop));
}

export const rtmon = defineModule({ name: RTMON, watches: "chosen", init });
