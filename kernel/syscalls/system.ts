// System calls that look at the whole machine, or set it up.
import { core } from "../../machine/core.ts";
import { maskHas, maskOfFirst, maskToList } from "../../machine/cpu-mask.ts";
import { perCpu } from "../../machine/ram.ts";
import { Errno } from "../abi/errno.ts";
import type { CpuInfo, TaskInfo } from "../abi/sched.ts";
import { type Image, Syscall } from "../abi/syscalls.ts";
import { cpuState, topology } from "../cpus.ts";
import { loadText } from "../heap.ts";
import { setCpuOnline } from "../hotplug.ts";
import { listTimers } from "../hrtimer.ts";
import { Blocked } from "../interface/events.ts";
import { readKernelLog } from "../printk.ts";
import { attributesOf } from "../sched/attributes.ts";
import { createPartition, partitionOf } from "../sched/partitions.ts";
import { account } from "../sched/queue.ts";
import { lockRq, lockTask, rq, unlockRq } from "../sched/rq.ts";
import { defineSyscall, reply, withPayload } from "../syscall.ts";
import { sysctls, writeSysctl } from "../sysctl.ts";
import { type Task, task } from "../task.ts";
import { allTasks, nameOf } from "../task-list.ts";
import { workload } from "../workload.ts";
import { underTaskList } from "./process.ts";
import { onTarget } from "./sched.ts";

/** These build long replies. */
const LISTING = { cost: 10 };

function stateLetter(holds: number): TaskInfo["state"] {
  if (holds & Blocked.Dead) return "Z";
  if (holds & Blocked.Stopped) return "T";
  if (holds & (Blocked.Sleeping | Blocked.Suspended)) return "S";
  return holds & (Blocked.Throttled | Blocked.Depleted) ? "D" : "R";
}

/** Caller holds `taskListLock`. */
function describeTask(t: Task): TaskInfo {
  const leader = task.leader[t];
  const image: Image = JSON.parse(loadText(task.image[leader]));
  const cpu = lockTask(t);
  account(cpu);
  const state = stateLetter(task.blockedBy[t]);
  const info: TaskInfo = {
    ...attributesOf(t),
    pid: task.pid[t],
    tgid: task.pid[leader],
    ppid: task.pid[task.parent[leader]],
    pgid: task.pgid[leader],
    name: nameOf(t),
    argv: image.argv,
    state,
    threads: Math.max(task.liveThreads[leader], 1),
    prio: task.prio[t],
    cpu: state === "R" || task.lastCpu[t] < 0 ? cpu : task.lastCpu[t],
    cpus: maskToList(task.maskLow[t], task.maskHigh[t]),
    startNs: task.startNs[t],
    cpuNs: task.cpuNs[t],
    waitNs: task.waitNs[t],
    vruntimeNs: Math.max(Math.round(task.vruntimeNs[t]), 0),
    weight: task.weight[t],
    voluntarySwitches: task.voluntarySwitches[t],
    involuntarySwitches: task.preemptions[t],
    migrations: task.migrations[t],
  };
  unlockRq(cpu);
  return info;
}

function describeCpu(cpu: number): CpuInfo {
  const q = perCpu(cpu);
  lockRq(cpu);
  account(cpu);
  const info: CpuInfo = {
    isOnline: !cpuState.isOffline[q],
    isIsolated: maskHas(topology.isolatedLow[0], topology.isolatedHigh[0], cpu),
    speed: cpuState.speed[q],
    partition: maskToList(...partitionOf(cpu)),
    idleNs: rq.idleNs[q],
    contextSwitches: rq.contextSwitches[q],
    timerInterrupts: cpuState.timerInterrupts[q],
    ipis: cpuState.ipis[q],
    timers: listTimers(cpu),
  };
  unlockRq(cpu);
  return info;
}

function listPids(t: Task): number {
  const pids = allTasks().map((other) => task.pid[other]);
  return reply(
    t,
    pids.sort((one, other) => one - other),
  );
}

function listCpus(t: Task): number {
  return reply(
    t,
    Array.from({ length: core.cpuCount }, (_, cpu) => describeCpu(cpu)),
  );
}

function setPartition(t: Task): number {
  const [low, high] = [task.arg0[t] | 0, task.arg1[t] | 0];
  const [presentLow, presentHigh] = maskOfFirst(core.cpuCount);
  const isValid = (low | high) !== 0 && ((low & ~presentLow) | (high & ~presentHigh)) === 0;
  return isValid ? createPartition([low, high]) : -Errno.EINVAL;
}

/** Writes one setting, or with null reads them all. */
function sysctl(t: Task, change: { name: string; value: number } | null): number {
  if (change) return writeSysctl(change.name, change.value);
  const names = [...sysctls.keys()].sort();
  return reply(t, Object.fromEntries(names.map((name) => [name, sysctls.get(name)?.read()])));
}

defineSyscall(
  Syscall.TaskInfo,
  onTarget((target, t) => reply(t, describeTask(target))),
  LISTING,
);
defineSyscall(Syscall.ListTasks, underTaskList(listPids), LISTING);
defineSyscall(Syscall.CpuInfo, listCpus, LISTING);
defineSyscall(Syscall.Syslog, (t) => reply(t, readKernelLog(task.arg0[t] !== 0)), LISTING);
defineSyscall(Syscall.Sysctl, withPayload(sysctl), LISTING);
defineSyscall(Syscall.SetCpuOnline, (t) => setCpuOnline(task.arg0[t], task.arg1[t] !== 0), {
  ...LISTING,
  settles: true,
});
defineSyscall(Syscall.SetPartition, underTaskList(setPartition), LISTING);
defineSyscall(Syscall.GetSeed, () => workload.seed[0], { isLocal: true });
