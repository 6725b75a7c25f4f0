// System calls on policies, priorities and affinity.
import { core } from "../../machine/core.ts";
import { type Mask, maskToList } from "../../machine/cpu-mask.ts";
import { Errno } from "../abi/errno.ts";
import { SCHED_RESET_ON_FORK, type SchedAttr } from "../abi/sched.ts";
import { Syscall } from "../abi/syscalls.ts";
import { onlineOf } from "../cpu.ts";
import { hooks, type Subsystem } from "../hooks.ts";
import { attributesOf, onlineAffinityOf, setAffinity, setAttributes } from "../sched/attributes.ts";
import { type Attributes, classOfPolicy, findClass } from "../sched/class.ts";
import { account, reconsider } from "../sched/core.ts";
import { lockTask, unlockRq, withTask } from "../sched/rq.ts";
import {
  onTarget,
  reply,
  type SyscallDefinition,
  type SyscallHandler,
  Touches,
  withPayload,
} from "../syscall.ts";
import { type Task, task } from "../task.ts";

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
  const nice = findClass(requested.policy)?.usesNice ? requested.nice : task.nice[target];
  return setAttributes(target, { ...requested, nice });
}

function changeAffinity(t: Task): number {
  const mask: Mask = [task.arg1[t] | 0, task.arg2[t] | 0];
  const pid = task.arg0[t] === 0 ? task.pid[t] : task.arg0[t];
  const cpus = maskToList(...onlineOf(mask));
  const apply = (): number => onTarget((target) => setAffinity(target, mask))(t);
  return hooks.affinityChange.reduce<() => number>(
    (inner, guard) => () => guard(pid, cpus, inner),
    apply,
  )();
}

function yieldCpu(t: Task): number {
  const cpu = lockTask(t);
  account(cpu);
  reconsider(cpu, t, "yield");
  unlockRq(cpu);
  return 0;
}

function setter(handler: SyscallHandler): SyscallDefinition {
  return { handler, touches: Touches.Target, awaitsReschedules: true };
}

function getter(handler: SyscallHandler): SyscallDefinition {
  return { handler, touches: Touches.Target, isReadOnly: true };
}

export const schedulingCalls: Subsystem = {
  syscalls: {
    [Syscall.SchedSetScheduler]: setter(onPolicyTarget(setScheduler)),
    [Syscall.SchedSetParam]: setter(
      onPolicyTarget((target, t) =>
        setAttributes(target, { ...attributesOf(target), priority: task.arg1[t] }),
      ),
    ),
    [Syscall.SchedSetAttr]: setter(
      withPayload<Attributes>((t, requested) =>
        onPolicyTarget((target) => setAttr(target, requested))(t),
      ),
    ),
    [Syscall.SchedSetAffinity]: setter(changeAffinity),
    [Syscall.SetPriority]: {
      handler: onTarget((target, t) =>
        setAttributes(target, { ...attributesOf(target), nice: task.arg1[t] }),
      ),
      touches: Touches.Target,
    },
    [Syscall.SchedGetScheduler]: getter(
      onPolicyTarget(
        (target) => task.policy[target] | (task.resetsOnFork[target] ? SCHED_RESET_ON_FORK : 0),
      ),
    ),
    [Syscall.SchedGetParam]: getter(
      onPolicyTarget((target) => Math.max(task.rtPriority[target], task.ceiling[target])),
    ),
    [Syscall.SchedRrGetInterval]: getter(
      onPolicyTarget((target) =>
        withTask(target, (cpu) => classOfPolicy(target).intervalNs?.(cpu, target) ?? 0),
      ),
    ),
    // As on Linux, 20 - nice: a negative result would look like an error.
    [Syscall.GetPriority]: getter(onTarget((target) => 20 - task.nice[target])),
    [Syscall.SchedGetAffinity]: getter(
      onTarget((target, t) => reply(t, maskToList(...onlineAffinityOf(target)))),
    ),
    [Syscall.SchedYield]: { handler: yieldCpu, touches: Touches.Own, isLocal: true },
    [Syscall.GetCpu]: {
      handler: () => core.cpu,
      touches: Touches.Placement,
      isReadOnly: true,
      isLocal: true,
    },
  },
};
