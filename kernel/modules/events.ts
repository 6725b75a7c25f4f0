// Passing on to modules what happens to tasks and timers.
import { core } from "../../machine/core.ts";
import { affinityGuards, hooks, watching } from "../hooks.ts";
import { initTimer, timerHandlers } from "../hrtimer.ts";
import { type Task, task } from "../task.ts";
import { type Timer, timer, timerOfTask } from "../timer-queue.ts";
import { Context, forgetContext, Occasion, runCallback, runForStatus } from "./context.ts";
import { clearTaskFields } from "./fields.ts";
import { awaitVisitors, enterGate, leaveGate } from "./gate.ts";
import { catchUp, enterModules, installed, moduleInSlot, uninstallAll } from "./installed.ts";
import {
  type Callback,
  FIRST_TASK_TIMER,
  handlerOf,
  isSlotLoaded,
  MAX_MODULES,
  MAX_TIMERS,
  type Module,
  slots,
  TASK_TIMERS,
  taskTimerHandlers,
} from "./registry.ts";
import { clearMarks, findHandle, forgetHandles, handleOf, isGone, markGone } from "./tasks.ts";
import { expectCancelled, fire, handlerName } from "./timers.ts";

export function runHooks<Args extends unknown[]>(
  module: Module,
  occasion: Occasion,
  callbacks: Callback<(...args: Args) => void>[],
  ...args: Args
): void {
  for (const callback of callbacks) {
    runCallback(new Context(module, occasion), callback, () => callback.run(...args));
  }
}

function watches(module: Module, t: Task): boolean {
  return ((task.watchers[t] | watching.everyTask[0]) & (1 << module.slot)) !== 0;
}

/** This reads RAM alone: on `live`, a module may have come since the step began. */
function onCreate(t: Task): void {
  clearMarks(t);
  for (let slot = 0; slot < MAX_MODULES; slot++) {
    if (isSlotLoaded(slot)) clearTaskFields(slot, t, slots.taskFields[slot]);
  }
  for (let index = 0; index < TASK_TIMERS; index++) {
    const handler = taskTimerHandlers[index];
    if (handler !== 0) initTimer(timerOfTask(t, FIRST_TASK_TIMER + index), handler, t);
  }
}

function expectNoTimers(t: Task): void {
  for (const module of installed) {
    for (const kind of module.timers) {
      if (kind.isPerTask) expectCancelled(module, kind, t, "onExit");
    }
  }
}

function onExit(t: Task): void {
  awaitVisitors();
  enterModules();
  for (const module of installed) runHooks(module, Occasion.Exit, module.hooks.onExit, handleOf(t));
  markGone(t);
  expectNoTimers(t);
  // A callback that was still running may have started a timer that had been looked at.
  if (core.isLive) expectNoTimers(t);
  leaveGate();
}

function onSwitch(previous: Task, next: Task): void {
  const from = previous === 0 || isGone(previous) ? null : handleOf(previous);
  const to = next === 0 ? null : handleOf(next);
  enterModules();
  for (const module of installed) {
    if (watches(module, previous) || watches(module, next)) {
      runHooks(module, Occasion.Switch, module.hooks.onSwitch, from, to);
    }
  }
  leaveGate();
}

function onMigration(t: Task, fromCpu: number): void {
  const pid = task.pid[t];
  enterModules();
  const moved = findHandle(pid, Occasion.Migrate);
  for (const module of installed) {
    if (moved && watches(module, t)) {
      runHooks(module, Occasion.Migrate, module.hooks.onMigrate, moved, fromCpu);
    }
  }
  leaveGate();
}

function onCompute(t: Task): void {
  enterModules();
  for (const module of installed) {
    if (watches(module, t)) runHooks(module, Occasion.Compute, module.hooks.onCompute, handleOf(t));
  }
  leaveGate();
}

function guardAffinity(pid: number, cpus: number[], apply: () => number): number {
  enterModules();
  const target = findHandle(pid, Occasion.Affinity);
  let change = apply;
  for (const module of installed) {
    for (const hook of module.hooks.onAffinityChange) {
      const inner = change;
      const context = new Context(module, Occasion.Affinity);
      if (target) change = () => runForStatus(context, hook, () => hook.run(target, cpus, inner));
    }
  }
  const result = change();
  leaveGate();
  return result;
}

function onExpiry(slot: number, index: number, x: Timer): boolean {
  if (!enterGate(x)) return false;
  catchUp();
  const module = moduleInSlot(slot) as Module;
  const kind = module.timers[index];
  const wantsRestart = !(kind.isPerTask && isGone(timer.owner[x])) && fire(module, kind, x);
  leaveGate();
  return wantsRestart;
}

// Every handler number exists from the start: a timer may fire on a thread that has yet to catch up.
for (let slot = 0; slot < MAX_MODULES; slot++) {
  for (let index = 0; index < MAX_TIMERS; index++) {
    timerHandlers[handlerOf(slot, index)] = {
      get name(): string {
        const module = moduleInSlot(slot);
        return module?.timers[index] ? handlerName(module, module.timers[index]) : "module_timer";
      },
      expire: (x) => onExpiry(slot, index, x),
    };
  }
}

hooks.attach.push(uninstallAll, forgetContext, forgetHandles);
hooks.create.push(onCreate);
hooks.exit.push(onExit);
hooks.contextSwitch.push(onSwitch);
hooks.migration.push(onMigration);
hooks.compute.push(onCompute);
affinityGuards.push(guardAffinity);
