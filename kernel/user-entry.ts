// Going into a task's coroutine and coming back with its next call. This runs on the task's home
// worker, which need not be the core that the task is on: registers carry everything both ways.
import { Activity } from "../machine/bus.ts";
import { setActivity } from "../machine/worker.ts";
import { Errno } from "./abi/errno.ts";
import { SYSCALL_LIMIT, type Trap, type UserMode } from "./abi/syscalls.ts";
import { freeText, loadText, storeGuestText, storeKernelText } from "./heap.ts";
import { withLock } from "./spinlock.ts";
import { defineSyscall } from "./syscall.ts";
import { Entry, slotOf, type Task, task } from "./task.ts";
import { taskListLock } from "./task-list.ts";

/** Stand in for calls with a number out of range, and with a payload that memory cannot hold. */
const UNKNOWN_SYSCALL = 0;
const OUT_OF_MEMORY = SYSCALL_LIMIT - 1;
defineSyscall(OUT_OF_MEMORY, () => -Errno.ENOMEM);

/** So short that it may come from the kernel's reserve: a crash can always be reported. */
const SHORT_PAYLOAD_UNITS = 240;

let userMode: UserMode;

export function connectUserMode(coroutines: UserMode): void {
  userMode = coroutines;
}

function takeReply(t: Task): string {
  const reply = loadText(task.reply[t]);
  freeText(task.reply[t]);
  task.reply[t] = 0;
  return reply;
}

function enterRarely(t: Task): Trap {
  const slot = slotOf(t);
  if (task.entry[t] === Entry.NewThread) return userMode.startThread(slot, task.arg0[t]);
  if (task.entry[t] === Entry.NewProcess) {
    const image = withLock(taskListLock, () => loadText(task.image[t]));
    return userMode.startProcess(slot, JSON.parse(image));
  }
  const signal = task.signalToHandle[t];
  const computeLeftNs = task.computeLeftNs[t];
  task.signalToHandle[t] = 0;
  task.computeLeftNs[t] = 0;
  return userMode.interrupt(
    slot,
    signal,
    computeLeftNs,
    task.result[t],
    task.reply[t] === 0 ? undefined : takeReply(t),
  );
}

function storePayload(t: Task, payload: string): void {
  const store = payload.length <= SHORT_PAYLOAD_UNITS ? storeKernelText : storeGuestText;
  task.payload[t] = store(payload);
  if (task.payload[t] === 0) task.syscall[t] = OUT_OF_MEMORY;
}

export function runUntilTrap(t: Task): void {
  setActivity(task.pid[t]);
  const trap =
    task.entry[t] === Entry.Resume && task.signalToHandle[t] === 0
      ? userMode.resume(slotOf(t), task.result[t], task.reply[t] === 0 ? undefined : takeReply(t))
      : enterRarely(t);
  setActivity(Activity.Kernel);
  task.entry[t] = Entry.Resume;
  task.syscall[t] = trap.nr >= 0 && trap.nr < OUT_OF_MEMORY ? trap.nr : UNKNOWN_SYSCALL;
  task.site[t] = trap.site;
  task.arg0[t] = trap.a;
  task.arg1[t] = trap.b;
  task.arg2[t] = trap.c;
  task.arg3[t] = trap.d;
  if (trap.payload !== undefined) storePayload(t, trap.payload);
}
