// A start on a budget monitor of your own, in rtmon's place. It has budgets and periods, and
// leaves out admission control, print_rtmon, and a period timer that follows its task.
import { defineModule, Errno, type Task, TimerMode } from "rtemu/module";

const MS = 1e6;

export default defineModule({
  name: "budget",
  init(kernel) {
    const lock = kernel.spinlock("budget");
    const tcb = kernel.taskFields("costNs", "periodNs", "usedNs", "sinceNs", "isIn");

    // The caller holds the lock for these two.
    function switchIn(task: Task): void {
      const own = tcb(task);
      own.isIn = 1;
      own.sinceNs = kernel.now();
      const leftNs = Math.max(own.costNs - own.usedNs, 0);
      budgetTimer(task).start(leftNs, TimerMode.Rel | TimerMode.Pinned, task.cpu);
    }
    function switchOut(task: Task): void {
      const own = tcb(task);
      if (own.isIn) own.usedNs += kernel.now() - own.sinceNs;
      own.isIn = 0;
      budgetTimer(task).tryCancel();
    }

    const budgetTimer = kernel.taskTimer("budget", (task) =>
      lock.hold(() => {
        if (tcb(task).periodNs > 0 && task.isComputing) task.throttle(tcb(task).costNs);
      }),
    );

    const periodTimer = kernel.taskTimer("period", (task, timer) =>
      lock.hold(() => {
        if (tcb(task).periodNs === 0) return false;
        startPeriod(task);
        timer.forward(tcb(task).periodNs);
        return true;
      }),
    );

    function startPeriod(task: Task): void {
      tcb(task).usedNs = 0;
      task.replenish(tcb(task).costNs);
      task.wake();
      if (task.isRunning) switchIn(task);
    }

    function stop(task: Task): number {
      const wasMonitored = lock.hold(() => {
        if (tcb(task).periodNs === 0) return false;
        tcb(task).periodNs = 0;
        task.replenish(0);
        task.wake();
        return true;
      });
      if (!wasMonitored) return -Errno.ENOENT;
      // Not under the lock: cancel() waits for a callback, which may be waiting for the lock.
      periodTimer(task).cancel();
      budgetTimer(task).cancel();
      return 0;
    }

    kernel.syscall(450, (caller, pid, costMs, periodMs) => {
      const task = pid === 0 ? caller : kernel.findTask(pid);
      if (!task) return -Errno.ESRCH;
      const areWhole = Number.isInteger(costMs) && Number.isInteger(periodMs);
      if (!areWhole || costMs < 1 || costMs > periodMs || periodMs > 10_000) return -Errno.EINVAL;
      return lock.hold(() => {
        if (tcb(task).periodNs > 0) return -Errno.EEXIST;
        tcb(task).costNs = costMs * MS;
        tcb(task).periodNs = periodMs * MS;
        periodTimer(task).start(periodMs * MS, TimerMode.Rel | TimerMode.Pinned, task.cpu);
        startPeriod(task);
        return 0;
      });
    });

    kernel.syscall(451, (caller, pid) => {
      const task = pid === 0 ? caller : kernel.findTask(pid);
      return task ? stop(task) : -Errno.ESRCH;
    });

    kernel.syscall(453, (caller) =>
      lock.hold(() => (tcb(caller).periodNs === 0 ? -Errno.ENOENT : caller.suspend())),
    );

    kernel.onSwitch((previous, next) =>
      lock.hold(() => {
        if (previous && tcb(previous).periodNs > 0) switchOut(previous);
        if (next && tcb(next).periodNs > 0) switchIn(next);
      }),
    );
    kernel.onExit(stop);
    kernel.onUnload(() => kernel.tasks().forEach(stop));
  },
});
