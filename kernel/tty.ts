// The terminal: output, the wait for input, and the keys that send signals.
// The text of the input stays with the host, which the reader asks for it once it is ready.
import { Request } from "../machine/bus.ts";
import { Signal } from "./abi/signals.ts";
import { Syscall } from "./abi/syscalls.ts";
import type { Subsystem } from "./hooks.ts";
import { Event } from "./interface/events.ts";
import { wakeTask } from "./sched/core.ts";
import { processGroup, sendSignal } from "./signals.ts";
import { withLock } from "./spinlock.ts";
import { block, Touches, underTaskList, withPayload } from "./syscall.ts";
import { findTask, type Task, task, taskListLock } from "./task.ts";
import { traceText } from "./trace.ts";
import { workload } from "./workload.ts";

export function terminalInterrupt(requests: number): void {
  withLock(taskListLock, () => {
    for (const process of processGroup(workload.foregroundPgid[0])) {
      if (requests & Request.CtrlC) sendSignal(process, Signal.SIGINT);
      if (requests & Request.CtrlZ) sendSignal(process, Signal.SIGTSTP);
    }
    if (!(requests & Request.InputReady)) return;
    workload.isInputReady[0] = 1;
    const reader = findTask(workload.inputReaderPid[0]);
    if (reader !== 0) wakeTask(reader);
  });
}

function write(t: Task, text: string): number {
  traceText(Event.Output, task.arg0[t], text);
  return 0;
}

function awaitInput(t: Task): number {
  const isReady = workload.isInputReady[0] !== 0;
  workload.isInputReady[0] = 0;
  workload.inputReaderPid[0] = isReady ? 0 : task.pid[t];
  return isReady ? 0 : block(t);
}

function setForeground(t: Task): number {
  workload.foregroundPgid[0] = task.arg0[t];
  return 0;
}

/** No guest can read the console back, and an exploration has no keyboard. */
export const terminal: Subsystem = {
  syscalls: {
    [Syscall.Write]: { handler: withPayload(write), touches: Touches.Nothing, cost: 4 },
    [Syscall.AwaitInput]: { handler: underTaskList(awaitInput), touches: Touches.Nothing },
    [Syscall.SetForeground]: { handler: underTaskList(setForeground), touches: Touches.Nothing },
  },
};
