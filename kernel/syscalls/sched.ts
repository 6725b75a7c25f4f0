// System calls on policies, priorities and affinity.
import { core } from "../../machine/core.ts";
import { type Mask, maskToList } from "../../machine/cpu-mask.ts";
import { Errno } from "../abi/errno.ts";
import { isRealTimePolicy, Policy, SCHED_RESET_ON_FORK, type SchedAttr } from "../abi/sched.ts";
import { Syscall } from "../abi/syscalls.ts";
import { topology } from "../cpus.ts";
import { affinityGuards } from "../hooks.ts";
import { attributesOf, setAffinity, setAttributes } from "../sched/attributes.ts";
import { fairSliceNs } from "../sched/fair.ts";
import { account, classOf, queueChanged } from "../sched/queue.ts";
import { lockTask, unlockRq } from "../sched/rq.ts";
import { addBlock } from "../sched/state.ts";
import { withLock } from "../spinlock.ts";
import { defineSyscall, reply, type SyscallHandler, withPayload } from "../syscall.ts";
import { settings } from "../sysctl.ts";
import { type Task, task } from "../task.ts";
import { findTask, taskListLock } from "../task-list.ts";

const SETTLES = { settles: true };

/** Runs `act` under `taskListLock`, on the thread that the first argument names; 0 is the caller. */
export function onTarget(act: (target: Task, t: Task) => number): SyscallHandler {
  return (t) =>
    withLock(taskListLock, () => {
      const target = task.arg0[t] === 0 ? t : findTask(task.arg0[t]);
      return target === 0 ? -Errno.ESRCH : act(target, t);
    });
}

/** The calls on policies say EINVAL to a negative pid, where the others say ESRCH. */
function onPolicyTarget(act: (target: Task, t: Task) => number): SyscallHandler {
  const handler = onTarget(act);
  return (t) => (task.arg0[t] < 0 ? -Errno.EINVAL : handler(t));
}

function setScheduler(target: Task, t: Task): number {
  const policy = task.arg1[t];
  if (!Number.isInteger(policy) || policy < 0 || policy >= 2 ** 31) return -Errno.EINVAL;
  return setAttributes(target, {
    ...attributesOf(target),
    policy: policy & ~SCHED_RESET_ON_FORK,
    resetOnFork: (policy & SCHED_RESET_ON_FORK) !== 0,
    priority: task.arg2[t],
    runtimeNs: 0,
  });
}

function setAttr(target: Task, requested: Required<SchedAttr>): number {
  const ignoresNice =
    isRealTimePolicy(requested.policy) || requested.policy === Policy.SCHED_DEADLINE;
  return setAttributes(target, {
    ...requested,
    nice: ignoresNice ? task.nice[target] : requested.nice,
  });
}

function changeAffinity(t: Task): number {
  const mask: Mask = [task.arg1[t] | 0, task.arg2[t] | 0];
  const pid = task.arg0[t] === 0 ? task.pid[t] : task.arg0[t];
  const cpus = maskToList(mask[0] & topology.onlineLow[0], mask[1] & topology.onlineHigh[0]);
  const apply = (): number => onTarget((target) => setAffinity(target, mask))(t);
  return affinityGuards.reduce<() => number>(
    (inner, guard) => () => guard(pid, cpus, inner),
    apply,
  )();
}

function getAffinity(target: Task, t: Task): number {
  const low = task.maskLow[target] & topology.onlineLow[0];
  return reply(t, maskToList(low, task.maskHigh[target] & topology.onlineHigh[0]));
}

function getInterval(target: Task): number {
  const policy = task.policy[target];
  if (policy === Policy.SCHED_RR) return settings.rrTimesliceMs[0] * 1e6;
  if (policy === Policy.SCHED_FIFO || policy === Policy.SCHED_DEADLINE) return 0;
  const cpu = lockTask(target);
  const sliceNs = fairSliceNs(cpu, target);
  unlockRq(cpu);
  return sliceNs;
}

function yieldCpu(t: Task): number {
  const cpu = lockTask(t);
  if (task.blockedBy[t] === 0) {
    account(cpu);
    const hold = classOf(t).yield(cpu, t);
    if (hold === 0) queueChanged(cpu);
    else addBlock(cpu, t, hold);
  }
  unlockRq(cpu);
  return 0;
}

defineSyscall(Syscall.SchedSetScheduler, onPolicyTarget(setScheduler), SETTLES);
defineSyscall(
  Syscall.SchedSetParam,
  onPolicyTarget((target, t) =>
    setAttributes(target, { ...attributesOf(target), priority: task.arg1[t] }),
  ),
  SETTLES,
);
defineSyscall(
  Syscall.SchedSetAttr,
  withPayload<Required<SchedAttr>>((t, requested) =>
    onPolicyTarget((target) => setAttr(target, requested))(t),
  ),
  SETTLES,
);
defineSyscall(
  Syscall.SchedGetScheduler,
  onPolicyTarget(
    (target) => task.policy[target] | (task.resetsOnFork[target] ? SCHED_RESET_ON_FORK : 0),
  ),
);
defineSyscall(
  Syscall.SchedGetParam,
  onPolicyTarget((target) => Math.max(task.rtPriority[target], task.ceiling[target])),
);
defineSyscall(Syscall.SchedRrGetInterval, onPolicyTarget(getInterval));
defineSyscall(
  Syscall.SetPriority,
  onTarget((target, t) => setAttributes(target, { ...attributesOf(target), nice: task.arg1[t] })),
);
// As on Linux, 20 - nice: a negative result would look like an error.
defineSyscall(
  Syscall.GetPriority,
  onTarget((target) => 20 - task.nice[target]),
);
defineSyscall(Syscall.SchedSetAffinity, changeAffinity, SETTLES);
defineSyscall(Syscall.SchedGetAffinity, onTarget(getAffinity));
defineSyscall(Syscall.SchedYield, yieldCpu, { isLocal: true });
defineSyscall(Syscall.GetCpu, () => core.cpu, { isLocal: true });
