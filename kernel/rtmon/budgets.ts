// Counting and enforcing each monitored task's budget, with two pinned timers.
//
// On another CPU a callback may already be on its way when its timer is moved or cancelled. So no
// callback trusts its timer: each looks at the fields, under the lock, to see what is due.
import { type Kernel, type Task, TimerMode } from "../modules/api.ts";

export interface Budget {
  readonly costNs: number;
  /** 0 if the task is not monitored. */
  readonly periodNs: number;
}

/** The caller keeps `begin` and `end` from overlapping, with a lock that no callback takes. */
export interface Budgets {
  /** Changes only in `begin` and `end`. */
  of(task: Task): Budget;
  /** The first period starts at `startNs`, or at once. */
  begin(task: Task, budget: Budget, startNs?: number): void;
  end(task: Task): void;
  read(task: Task): Budget & { readonly usedNs: number };
  /** Returns false if the task is not monitored. */
  suspendUntilNextPeriod(task: Task): boolean;
}

export function declareBudgets(kernel: Kernel): Budgets {
  const isEnforced = kernel.sysctl("enforce", { min: 0, max: 1, initial: 1 });
  const lock = kernel.spinlock("budgets");
  /** Guarded by `lock`. */
  const stateOf = kernel.taskFields(
    "costNs",
    "periodNs",
    "nextPeriodNs",
    // The task's CPU time when this period began.
    "baselineNs",
    // Whether a period is open that has had no overrun yet.
    "isCounting",
  );
  const periodTimerOf = kernel.taskTimer("period", whileMonitored(startPeriodIfDue));
  const budgetTimerOf = kernel.taskTimer("budget", whileMonitored(checkBudget));

  /** The functions that this wraps, and those that they call, have the lock held. */
  function whileMonitored(act: (task: Task) => void): (task: Task) => void {
    return (task) =>
      lock.hold(() => {
        if (stateOf(task).periodNs > 0) act(task);
      });
  }

  function usedNs(task: Task): number {
    return task.cpuTimeNs - stateOf(task).baselineNs;
  }

  function armPeriodTimer(task: Task): void {
    periodTimerOf(task).start(stateOf(task).nextPeriodNs, TimerMode.Pinned, task.cpu);
  }

  /** The budget timer is armed only while its task runs, so it is always on the task's CPU. */
  function updateBudgetTimer(task: Task): void {
    const { costNs, isCounting } = stateOf(task);
    if (isCounting && task.isRunning) {
      const leftNs = Math.max(costNs - usedNs(task), 0);
      budgetTimerOf(task).start(kernel.now() + leftNs, TimerMode.Pinned, task.cpu);
    } else budgetTimerOf(task).tryCancel();
  }

  function startPeriodIfDue(task: Task): void {
    const state = stateOf(task);
    const lateNs = kernel.now() - state.nextPeriodNs;
    if (lateNs < 0) return;
    state.nextPeriodNs += (Math.floor(lateNs / state.periodNs) + 1) * state.periodNs;
    state.baselineNs = task.cpuTimeNs;
    state.isCounting = 1;
    task.replenish(state.costNs);
    task.wake();
    armPeriodTimer(task);
    updateBudgetTimer(task);
  }

  /**
   * Using the whole budget is no overrun: only wanting more is. A task that is between two calls
   * comes here again if it goes on to compute, and at a period's end there is a new budget.
   */
  function throttleIfOverrun(task: Task): void {
    const state = stateOf(task);
    if (!state.isCounting || kernel.now() >= state.nextPeriodNs) return;
    if (usedNs(task) < state.costNs || !task.isComputing) return;
    state.isCounting = 0;
    task.throttle(usedNs(task), isEnforced.value === 1);
  }

  function checkBudget(task: Task): void {
    if (usedNs(task) < stateOf(task).costNs) updateBudgetTimer(task);
    else throttleIfOverrun(task);
  }

  const noteSwitch = whileMonitored(updateBudgetTimer);
  kernel.onSwitch((previous, next) => {
    if (previous) noteSwitch(previous);
    if (next) noteSwitch(next);
  });
  kernel.onMigrate(whileMonitored(armPeriodTimer));
  kernel.onCompute(whileMonitored(throttleIfOverrun));

  return {
    of: stateOf,
    begin: (task, { costNs, periodNs }, startNs) =>
      lock.hold(() => {
        const nextPeriodNs = startNs ?? kernel.now();
        Object.assign(stateOf(task), { costNs, periodNs, nextPeriodNs });
        stateOf(task).baselineNs = task.cpuTimeNs;
        task.watch(true);
        if (startNs === undefined) startPeriodIfDue(task);
        else armPeriodTimer(task);
      }),
    end(task) {
      lock.hold(() => {
        Object.assign(stateOf(task), { costNs: 0, periodNs: 0, isCounting: 0 });
        task.watch(false);
        task.replenish(0);
        task.wake();
      });
      // These wait for callbacks that take the lock, and that no longer start anything.
      periodTimerOf(task).cancel();
      budgetTimerOf(task).cancel();
    },
    read: (task) =>
      lock.hold(() => {
        const { costNs, periodNs } = stateOf(task);
        return { costNs, periodNs, usedNs: periodNs > 0 ? usedNs(task) : 0 };
      }),
    suspendUntilNextPeriod: (task) =>
      lock.hold(() => {
        if (stateOf(task).periodNs > 0) task.suspend();
        return stateOf(task).periodNs > 0;
      }),
  };
}
