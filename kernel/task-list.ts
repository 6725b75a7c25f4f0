// Which tasks exist: slots, pids and names.
import { core } from "../machine/core.ts";
import { allocateInts, defineGlobals, FLOAT, INT } from "../machine/ram.ts";
import { freeText, loadText, storeKernelText } from "./heap.ts";
import { FIRST_PID, MAX_TASKS } from "./interface/config.ts";
import { assertHeld, defineLock, Level } from "./spinlock.ts";
import { settings } from "./sysctl.ts";
import { slotOf, type Task, task, taskInSlot } from "./task.ts";
import { note } from "./trace.ts";

export const INIT_PID = 1;
const PID_LIMIT = 2 ** 22;
const MAX_NAME_UNITS = 255;
/** A pid is handed out only while its bucket is empty, so a lookup is one load. */
const BUCKETS = 2 * MAX_TASKS;

export const taskListLock = defineLock("tasklist", Level.TaskList);

/** Guarded by `taskListLock`. */
const list = defineGlobals({
  firstFree: INT,
  slotsEverUsed: INT,
  count: INT,
  lastPid: INT,
  generations: FLOAT,
});
const buckets = allocateInts(BUCKETS);

/** The task with this pid, zombies included, or 0. Caller holds `taskListLock`. */
export function findTask(pid: number): Task {
  assertHeld(taskListLock);
  return lookUp(pid);
}

/** Buckets are never wiped, so an entry counts only if its task agrees. */
function lookUp(pid: number): Task {
  const t = buckets[pid & (BUCKETS - 1)];
  return pid > 0 && slotOf(t) <= list.slotsEverUsed[0] && task.pid[t] === pid ? t : 0;
}

function isBucketTaken(pid: number): boolean {
  const tenantPid = task.pid[buckets[pid & (BUCKETS - 1)]];
  return (tenantPid - pid) % BUCKETS === 0 && lookUp(tenantPid) !== 0;
}

function nextPid(): number {
  let pid = list.lastPid[0];
  if (pid === 0) pid = INIT_PID;
  else {
    do pid = pid < FIRST_PID || pid === PID_LIMIT - 1 ? FIRST_PID : pid + 1;
    while (isBucketTaken(pid));
  }
  list.lastPid[0] = pid;
  return pid;
}

function takeSlot(): Task {
  // A task that has just exited may still be leaving its CPU.
  for (let t = list.firstFree[0], before = 0; t !== 0; before = t, t = task.nextFree[t]) {
    if (Atomics.load(task.isOnCpu, t)) continue;
    if (before === 0) list.firstFree[0] = task.nextFree[t];
    else task.nextFree[before] = task.nextFree[t];
    return t;
  }
  return list.slotsEverUsed[0] < MAX_TASKS ? taskInSlot(++list.slotsEverUsed[0]) : 0;
}

/** A zeroed control block with a pid, or 0 if the table is full. Caller holds `taskListLock`. */
export function allocateTask(): Task {
  assertHeld(taskListLock);
  const t = list.count[0] < settings.maxTasks[0] ? takeSlot() : 0;
  if (t === 0) return 0;
  list.count[0]++;
  task.clear(t, 1);
  const pid = nextPid();
  task.pid[t] = pid;
  task.generation[t] = ++list.generations[0];
  task.startNs[t] = Math.max(core.nowNs, 0);
  buckets[pid & (BUCKETS - 1)] = t;
  return t;
}

/** Caller holds `taskListLock`. */
export function freeTask(t: Task): void {
  assertHeld(taskListLock);
  freeText(task.name[t]);
  freeText(task.image[t]);
  task.name[t] = 0;
  task.image[t] = 0;
  task.generation[t] = 0;
  list.count[0]--;
  buckets[task.pid[t] & (BUCKETS - 1)] = 0;
  task.nextFree[t] = list.firstFree[0];
  list.firstFree[0] = t;
}

/** In slot order, zombies and init included. Caller holds `taskListLock`, or has halted. */
export function allTasks(): Task[] {
  const tasks: Task[] = [];
  for (let slot = 1; slot <= list.slotsEverUsed[0]; slot++) {
    if (task.generation[taskInSlot(slot)] !== 0) tasks.push(taskInSlot(slot));
  }
  return tasks;
}

/** The threads of a process that have not exited. Caller holds `taskListLock`. */
export function threadsOf(leader: Task): Task[] {
  if (task.liveThreads[leader] === 1 && !task.hasExited[leader]) return [leader];
  return allTasks().filter((t) => task.leader[t] === leader && !task.hasExited[t]);
}

export function nameOf(t: Task): string {
  return t === 0 ? "idle" : loadText(task.name[t]);
}

/** Caller holds `taskListLock`. */
export function setName(t: Task, fullName: string): void {
  const name = fullName.slice(0, MAX_NAME_UNITS);
  freeText(task.name[t]);
  task.name[t] = storeKernelText(name);
  if (task.pid[t] === INIT_PID) return;
  note({ kind: "task", pid: task.pid[t], tgid: task.pid[task.leader[t]], name });
}
