// What programs import from "rtemu".
export { Errno, strerror } from "../kernel/abi/errno.ts";
export { Policy, SCHED_RESET_ON_FORK, type SchedAttr, type TaskInfo } from "../kernel/abi/sched.ts";
export { type ChildStatus, Signal, WaitFlag } from "../kernel/abi/signals.ts";
export type { Operation } from "./call.ts";
export { errno, getSeed, print, printError, syscall } from "./lib/io.ts";
export {
  exec,
  exit,
  getpid,
  getppid,
  gettid,
  kill,
  pause,
  setName,
  sigaction,
  spawn,
  waitpid,
} from "./lib/process.ts";
export * from "./lib/rtmon.ts";
export {
  getpriority,
  sched_get_priority_max,
  sched_get_priority_min,
  sched_getaffinity,
  sched_getattr,
  sched_getcpu,
  sched_getparam,
  sched_getscheduler,
  sched_rr_get_interval,
  sched_setaffinity,
  sched_setattr,
  sched_setparam,
  sched_setscheduler,
  sched_yield,
  setPartition,
  setpriority,
} from "./lib/sched.ts";
export { onlineCpus, setCpuOnline, taskInfo, writeSysctl } from "./lib/system.ts";
export {
  announceJob,
  compute,
  computeUntil,
  cpuTime,
  finishJob,
  ms,
  now,
  seconds,
  sleep,
  sleepUntil,
  startJob,
  startTime,
  us,
} from "./lib/time.ts";
export type { Program } from "./programs.ts";
export * from "./sync/index.ts";
