// System calls on processes, threads and signals.
import { core } from "../../machine/core.ts";
import { Errno } from "../abi/errno.ts";
import { Signal } from "../abi/signals.ts";
import { type Image, Syscall } from "../abi/syscalls.ts";
import { joinThread, killProcess, killThread, waitForChild } from "../exit.ts";
import { spawnProcess, spawnThread } from "../fork.ts";
import { freeText, type Text } from "../heap.ts";
import { hooks } from "../hooks.ts";
import { updateLocality } from "../sched/allowed.ts";
import { lockTask, unlockRq } from "../sched/rq.ts";
import { kill, setDisposition } from "../signals.ts";
import { acquire, release, withLock } from "../spinlock.ts";
import { block, defineSyscall, type SyscallHandler, withPayload } from "../syscall.ts";
import { Entry, type Task, task } from "../task.ts";
import { findTask, nameOf, setName, taskListLock, threadsOf } from "../task-list.ts";
import { reportFailure } from "../trace.ts";

/** Starting a task is real work for the host, so fewer of these fit in one instant. */
const CREATION = { cost: 40 };

export function underTaskList(handler: SyscallHandler): SyscallHandler {
  return (t) => {
    acquire(taskListLock);
    const result = handler(t);
    release(taskListLock);
    return result;
  };
}

function commandName({ argv }: Image): string {
  return argv[0].slice(argv[0].lastIndexOf("/") + 1);
}

function takePayload(t: Task): Text {
  const payload = task.payload[t];
  task.payload[t] = 0;
  return payload;
}

function spawn(t: Task, image: Image): number {
  const text = takePayload(t);
  const pid = spawnProcess(t, commandName(image), text, task.arg0[t]);
  if (pid < 0) freeText(text);
  return pid;
}

function exec(t: Task, image: Image): number {
  if (task.leader[t] !== t) return -Errno.EINVAL;
  withLock(taskListLock, () => {
    for (const thread of threadsOf(t)) if (thread !== t) killThread(thread);
    freeText(task.image[t]);
    task.image[t] = takePayload(t);
    task.handledSignals[t] = 0;
    if (nameOf(t) !== commandName(image)) setName(t, commandName(image));
  });
  for (const hook of hooks.exec) hook(t);
  task.home[t] = core.cpu;
  task.entry[t] = Entry.NewProcess;
  return 0;
}

/** Ends the calling process as a failure of the run. */
export function crash(t: Task, kind: string, what: string, signal: number): number {
  return withLock(taskListLock, () => {
    reportFailure({ kind, pid: task.pid[t], message: `${nameOf(t)}[${task.pid[t]}]: ${what}` });
    killProcess(task.leader[t], 1, signal);
    return 0;
  });
}

function setProcessGroup(t: Task): number {
  const member = task.arg0[t] === 0 ? t : findTask(task.arg0[t]);
  if (member === 0) return -Errno.ESRCH;
  if (!Number.isInteger(task.arg1[t]) || task.arg1[t] < 0) return -Errno.EINVAL;
  task.pgid[task.leader[member]] = task.arg1[t] || task.pid[task.leader[member]];
  return 0;
}

function declareLocal(t: Task): number {
  const cpu = lockTask(t);
  task.isDeclaredLocal[t] = 1;
  updateLocality(cpu, t);
  unlockRq(cpu);
  return 0;
}

function exitThread(t: Task): number {
  killThread(t);
  return 0;
}

function exitGroup(t: Task): number {
  killProcess(task.leader[t], task.arg0[t] & 0xff, 0);
  return 0;
}

function rename(t: Task, name: string): number {
  withLock(taskListLock, () => setName(t, name));
  return 0;
}

defineSyscall(Syscall.Spawn, withPayload(spawn), CREATION);
defineSyscall(Syscall.Exec, withPayload(exec), CREATION);
defineSyscall(
  Syscall.Clone,
  withPayload<string | null>((t, name) => spawnThread(t, name ?? undefined, task.arg0[t])),
  CREATION,
);
defineSyscall(Syscall.ExitThread, underTaskList(exitThread));
defineSyscall(Syscall.ExitGroup, underTaskList(exitGroup));
defineSyscall(
  Syscall.Crash,
  withPayload<{ kind: string; what: string }>((t, { kind, what }) =>
    crash(t, kind, what, kind === "runaway" ? Signal.SIGKILL : 0),
  ),
);
defineSyscall(
  Syscall.Wait,
  underTaskList((t) => waitForChild(t, task.arg0[t], task.arg1[t])),
);
defineSyscall(
  Syscall.Join,
  underTaskList((t) => joinThread(t, task.arg0[t])),
);
defineSyscall(
  Syscall.Kill,
  underTaskList((t) => kill(t, task.arg0[t], task.arg1[t])),
  { settles: true },
);
defineSyscall(
  Syscall.SigAction,
  underTaskList((t) => setDisposition(task.leader[t], task.arg0[t], task.arg1[t])),
);
defineSyscall(Syscall.Pause, block);
defineSyscall(Syscall.SetPgid, underTaskList(setProcessGroup));
defineSyscall(Syscall.SetName, withPayload(rename), CREATION);
defineSyscall(Syscall.GetPid, (t) => task.pid[task.leader[t]], { isLocal: true });
defineSyscall(Syscall.GetTid, (t) => task.pid[t], { isLocal: true });
defineSyscall(
  Syscall.GetPpid,
  underTaskList((t) => task.pid[task.parent[task.leader[t]]]),
);
// Needs a payload only so that a raw `syscall()` cannot make the promise by accident.
defineSyscall(Syscall.DeclareLocal, withPayload(declareLocal));
