// This thread's copies of the loaded modules, and the ways in which the kernel calls them.
import { board, core, Halt, MachineHalted } from "../../machine/core.ts";
import { Errno } from "../abi/errno.ts";
import { loadText } from "../heap.ts";
import { cancelTimeout } from "../hrtimer.ts";
import { rtmon } from "../rtmon/index.ts";
import { BLOCKED, entryOf, isRestarted, NO_SYSCALL, syscallTable, Touches } from "../syscall.ts";
import { type Sysctl, sysctls } from "../sysctl.ts";
import { type Task, task } from "../task.ts";
import { CallbackKind, Context, runForStatus } from "./context.ts";
import { declareModule, outlineOf, readModule } from "./declare.ts";
import { cells, firstGlobalCell } from "./fields.ts";
import { stopMachine } from "./mistakes.ts";
import { assertRcuProtected, rcuReadLock, rcuReadUnlock } from "./rcu.ts";
import {
  FIRST_TASK_TIMER,
  handlerOf,
  isSlotLoaded,
  MAX_MODULES,
  type Module,
  type Origin,
  registry,
  type Setting,
  type SyscallKind,
  slots,
  taskTimerHandlers,
} from "./registry.ts";
import { handleOf } from "./tasks.ts";

export const builtInRtmon = declareModule(rtmon);

/** In the order of loading, which is the same on every thread. */
export const installed: Module[] = [];
const seen = { epoch: -1 };

export function moduleInSlot(slot: number): Module | undefined {
  return installed.find((module) => module.slot === slot);
}

/** The handler's result waits in the caller's first argument register while it sleeps. */
function runSyscall(module: Module, kind: SyscallKind, t: Task): number {
  const { run, onWake } = kind;
  const context = new Context(module, isRestarted(t) ? CallbackKind.Wake : CallbackKind.Syscall);
  const caller = handleOf(t);
  context.caller = t;
  if (isRestarted(t)) cancelTimeout(t);
  const result = runForStatus(context, kind, () => {
    if (isRestarted(t)) return onWake ? onWake(caller) : task.arg0[t];
    return run(caller, task.arg0[t], task.arg1[t], task.arg2[t], task.arg3[t]);
  });
  if (!context.isCallerAsleep) return result;
  task.arg0[t] = result;
  return BLOCKED;
}

function dispatchSyscall(t: Task): number {
  enterModules();
  const module = installed.find(({ syscalls }) => syscalls.has(task.syscall[t]));
  const kind = module?.syscalls.get(task.syscall[t]);
  const result = module && kind ? runSyscall(module, kind, t) : -Errno.ENOSYS;
  rcuReadUnlock();
  return result;
}

const MODULE_SYSCALL = entryOf({ handler: dispatchSyscall, touches: Touches.Unsearched, cost: 5 });

function sysctlOf(module: Module, setting: Setting): Sysctl {
  const { min, max, onChange } = setting;
  const { loadedInEpoch } = module;
  const cell = firstGlobalCell(module.slot) + setting.cell;
  const change = (value: number): number => {
    const apply = (): number => {
      cells[cell] = value;
      return 0;
    };
    if (!onChange) return apply();
    const context = new Context(module, CallbackKind.Sysctl);
    return Math.min(
      runForStatus(context, setting, () => onChange(value, apply)),
      0,
    );
  };
  const write = (value: number): number => {
    enterModules();
    const isStillLoaded = installed.some((other) => other.loadedInEpoch === loadedInEpoch);
    const result = isStillLoaded ? change(value) : -Errno.ENOENT;
    rcuReadUnlock();
    return result;
  };
  return { min, max, read: () => cells[cell], write };
}

/** RAM says already that the module is in `slot`. */
export function install(module: Module, slot: number): void {
  module.slot = slot;
  module.loadedInEpoch = slots.loadedInEpoch[slot];
  for (const kind of module.timers) {
    kind.position = FIRST_TASK_TIMER + taskTimerHandlers.indexOf(handlerOf(slot, kind.index));
  }
  for (const nr of module.syscalls.keys()) syscallTable[nr] = MODULE_SYSCALL;
  for (const setting of module.settings) sysctls.set(setting.name, sysctlOf(module, setting));
  installed.push(module);
}

function uninstall(module: Module): void {
  for (const nr of module.syscalls.keys()) syscallTable[nr] = NO_SYSCALL;
  for (const { name } of module.settings) sysctls.delete(name);
  installed.splice(installed.indexOf(module), 1);
}

export function uninstallAll(): void {
  while (installed.length > 0) uninstall(installed[0]);
  seen.epoch = -1;
}

function copyModule(slot: number): Module {
  if (slots.source[slot] === 0) return builtInRtmon;
  const [name, origin, outline]: [string, Origin, string] = JSON.parse(
    loadText(slots.source[slot]),
  );
  let problem = `${origin.file}: init must declare the same things each time that it runs`;
  try {
    const module = readModule(origin);
    if (outlineOf(module) === outline) return module;
  } catch (error) {
    problem = (error as Error).message;
  }
  return stopMachine({ name }, `${problem}\n  found when loading it on core ${core.worker}`);
}

/** Brings this thread's copies in line with the modules that RAM lists. */
export function updateInstalled(): void {
  assertRcuProtected();
  if (registry.epoch[0] === seen.epoch) return;
  if (board.halt[0] === Halt.Fault) throw new MachineHalted();
  for (const module of [...installed]) {
    const { slot, loadedInEpoch } = module;
    if (!isSlotLoaded(slot) || slots.loadedInEpoch[slot] !== loadedInEpoch) uninstall(module);
  }
  for (let slot = 0; slot < MAX_MODULES; slot++) {
    if (isSlotLoaded(slot) && !moduleInSlot(slot)) install(copyModule(slot), slot);
  }
  installed.sort((one, other) => one.loadedInEpoch - other.loadedInEpoch);
  seen.epoch = registry.epoch[0];
}

/** Begins a read section. `installed` is up to date until `rcuReadUnlock`. */
export function enterModules(): void {
  rcuReadLock();
  updateInstalled();
}

/** Called at the start of every step. */
export function syncModules(): void {
  if (registry.epoch[0] === seen.epoch) return;
  enterModules();
  rcuReadUnlock();
}
