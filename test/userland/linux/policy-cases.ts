import * as os from "rtemu";
import {
  type Case,
  deadlineTask,
  describeScheduling,
  inTurn,
  NONEXISTENT,
  type Op,
  observe,
  on,
  policyOf,
  reserve,
  SCHED_FIFO,
  SCHED_OTHER,
  sleeper,
  sleepingThread,
  statField,
  target,
} from "./setups.ts";

const PRIORITY = 18;
const fifo50 = (pid = 0, flags = 0) => os.sched_setscheduler(pid, SCHED_FIFO | flags, 50);
const fork = () => os.spawn("sleep", [1]);
const niceOf = (pid: number) => os.getpriority(pid);

function* intervalOf(pid: number): Op {
  const intervalNs = yield* os.sched_rr_get_interval(pid);
  return intervalNs < 0 ? -1 : `${intervalNs / 1e6} ms`;
}

function* times(count: string | number, operation: () => Op): Op {
  for (let done = 0; done < Number(count); done++) yield* operation();
}

const admit = (runtimeMs: string | number, deadlineMs = 100) =>
  on(sleeper(), (pid) => reserve(pid, Number(runtimeMs), deadlineMs));

export const policyCases: Case[] = [
  [/^sched_get_priority_min: (.*)/, (policy) => os.sched_get_priority_min(policyOf(policy))],
  [/^sched_get_priority_max: (.*)/, (policy) => os.sched_get_priority_max(policyOf(policy))],
  [
    /^sched_setscheduler: (pid -?\d|\w+ pid|zombie child), ([^,]+)(?:, (?:priority )?(-?\d+))?$/,
    (who, policy, priority = "0") =>
      on(target(who), (pid) => os.sched_setscheduler(pid, policyOf(policy), Number(priority))),
  ],
  [/^sched_getscheduler: (nonexistent|pid -1)/, (who) => on(target(who), os.sched_getscheduler)],
  [/^sched_setparam: SCHED_OTHER task, priority 10/, () => os.sched_setparam(0, 10)],
  [
    /^sched_getscheduler: existing sibling/,
    () => observe(sleepingThread(), () => on(os.getpid(), fifo50), os.sched_getscheduler),
  ],
  [/stat: .* FIFO 50 task/, () => observe(sleeper(), fifo50, (pid) => statField(pid, PRIORITY))],
  [/^fork: child of a FIFO 50 task/, () => inTurn(fifo50(), on(fork(), describeScheduling))],
  [/^pthread_create: default/, () => inTurn(fifo50(), on(sleepingThread(), describeScheduling))],
  [
    /^sched_getscheduler: after FIFO\|/,
    () => inTurn(fifo50(0, os.SCHED_RESET_ON_FORK), os.sched_getscheduler(0)),
  ],
  [
    /^fork: child of a FIFO 50, nice -5/,
    function* () {
      yield* inTurn(os.setpriority(0, -5), fifo50(0, os.SCHED_RESET_ON_FORK));
      const child = yield* fork();
      return `${yield* describeScheduling(child)} nice ${yield* niceOf(child)}`;
    },
  ],

  [
    /^sched_setattr: DEADLINE on a sleeping task, runtime (\d+), deadline (\d+), period (\d+)/,
    (...texts) => {
      const [runtimeNs, deadlineNs, periodNs] = texts.map(Number);
      return on(sleeper(), (pid) => reserve(pid, 0, 0, { runtimeNs, deadlineNs, periodNs }));
    },
  ],
  [
    /^sched_getattr: after setting period 0/,
    function* () {
      yield* reserve(0, 10, 100, { periodNs: 0 });
      return `period ${(yield* os.sched_getattr(0))?.periodNs} ns`;
    },
  ],
  [/^sched_setattr: DEADLINE 10\S* ms, (.*)/, (who) => on(target(who), (pid) => reserve(pid, 10))],
  [/^sched_setattr: .* with sched_priority 1/, () => reserve(0, 10, 100, { priority: 1 })],
  [
    /^sched_setattr: .* on a task (?:pinned to CPU 1|with mask (\w+))/,
    (mask = "2") => on(sleeper(Number(mask)), (pid) => reserve(pid, 50)),
  ],
  [/^fork: by a DEADLINE task$/, () => inTurn(reserve(0, 50), fork())],
  [
    /^pthread_create: by a DEADLINE task/,
    function* () {
      yield* reserve(0, 50);
      try {
        return yield* sleepingThread();
      } catch (error) {
        return (error as { errno: number }).errno;
      }
    },
  ],
  [/^sched_rr_get_interval: DEADLINE task/, () => on(deadlineTask(), intervalOf)],
  [/^sched_getparam: priority of a DEADLINE/, () => on(deadlineTask(), os.sched_getparam)],
  [/stat: .* of a DEADLINE task/, () => on(deadlineTask(), (pid) => statField(pid, PRIORITY))],
  [
    /^fork: by a DEADLINE task with/,
    function* () {
      yield* reserve(0, 50, 100, { resetOnFork: true });
      return `succeeds; child is ${(yield* describeScheduling(yield* fork())).split(" ")[0]}`;
    },
  ],
  [
    /^sched_setscheduler: DEADLINE task back/,
    () => on(deadlineTask(), (pid) => os.sched_setscheduler(pid, SCHED_OTHER, 0)),
  ],
  [
    /admission: sleeping tasks of (\d+) ms.* admitted: (\d+)/,
    (runtime, count) =>
      inTurn(
        times(count, () => deadlineTask(Number(runtime))),
        admit(runtime),
      ),
  ],
  [
    /admission: (\d+) tasks of 95 ms.* add ([\d.]+) ms/,
    (count, runtime) =>
      inTurn(
        times(count, () => deadlineTask(95)),
        admit(runtime),
      ),
  ],
  [
    /admission: task number (\d+) with runtime 10, deadline 10/,
    (number) =>
      inTurn(
        times(Number(number) - 1, () => deadlineTask(10, 10)),
        admit(10, 10),
      ),
  ],

  [
    /^sched_rr_get_interval: (SCHED_RR|SCHED_FIFO)(?: priority (\d+))?/,
    (policy, priority = "1") =>
      inTurn(os.sched_setscheduler(0, policyOf(policy), Number(priority)), intervalOf(0)),
  ],
  [/^sched_rr_get_interval: (nonexistent|pid -1)/, (who) => on(target(who), intervalOf)],
  [/^setpriority: self, nice (.*)/, (nice) => os.setpriority(0, Number(nice))],
  [
    /^getpriority: after setpriority (.*)/,
    (nice) => inTurn(os.setpriority(0, Number(nice)), niceOf(0)),
  ],
  [/^setpriority: nonexistent/, () => os.setpriority(NONEXISTENT, 5)],
  [
    /^getpriority: sibling thread/,
    () => observe(sleepingThread(), () => on(os.getpid(), (pid) => os.setpriority(pid, 7)), niceOf),
  ],
  [/^getpriority: child forked at nice 7/, () => inTurn(os.setpriority(0, 7), on(fork(), niceOf))],
  [/^setpriority: on a FIFO task/, () => inTurn(fifo50(), os.setpriority(0, 3))],
  [
    /^getpriority: after that task returns/,
    () =>
      inTurn(fifo50(), os.setpriority(0, 3), os.sched_setscheduler(0, SCHED_OTHER, 0), niceOf(0)),
  ],
];
