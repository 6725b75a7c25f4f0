import * as os from "rtemu";
import {
  allowedList,
  type Case,
  deadlineTask,
  inTurn,
  maskOf,
  type Op,
  observe,
  on,
  pin,
  sleeper,
  sleepingThread,
  start,
  statField,
  target,
} from "./setups.ts";

const PROCESSOR = 39;
const offline = () => os.setCpuOnline(3, false);
const online = () => os.setCpuOnline(3, true);
const runner = (mask: number) => start(mask, "hog");
const offlineForAWhile = () => inTurn(offline(), os.sleep(os.seconds(1)));
const offlineAndBack = () => inTurn(offlineForAWhile(), online());
/** Wakes after half a second, and sleeps again. */
const lightSleeper = () => start(8, "sh", "-c", "sleep 0.5; sleep inf");
const pinnedTo2 = (subject: Op<number>) => inTurn(pin(0, 4), subject) as Op<number>;
const pinMainThread = () => on(os.getpid(), (pid) => pin(pid, 1));
const maskIn = (words: string) => /0x\w+/.exec(words)?.[0] ?? 0;

function* count(cpus: Op<number[]>): Op {
  return (yield* cpus).length;
}

function* runCommand(...argv: string[]): Op {
  yield* os.waitpid(yield* os.spawn(argv[0], argv.slice(1)));
}

export const affinityCases: Case[] = [
  [/^sched_getaffinity: (pid 0, default|nonexistent|pid -1)/, (who) => on(target(who), maskOf)],
  [/^sched_setaffinity: pid 0, all 64 bits/, () => os.sched_setaffinity(0, [...Array(64).keys()])],
  [
    /^sched_setaffinity: (pid 0|pid -1|nonexistent pid|zombie child)(.*)/,
    (who, mask) => on(target(who), (pid) => pin(pid, maskIn(mask))),
  ],
  [
    /^sched_getaffinity: after those two failures/,
    function* () {
      for (const mask of [0, 0xf0]) yield* pin(0, mask);
      return yield* maskOf(0);
    },
  ],
  [/^sched_getaffinity: after setting 0xf2/, () => inTurn(pin(0, 0xf2), maskOf(0))],
  [/^sched_getaffinity: after setting all/, () => inTurn(pin(0, 2), pin(0, -1), maskOf(0))],
  [/status: .* after setting 0xf2/, () => observe(sleeper(), (pid) => pin(pid, 0xf2), allowedList)],
  [/^sched_getcpu/, () => inTurn(pin(0, 1), pin(0, 4), os.sched_getcpu())],
  [/: child forked while/, () => on(pinnedTo2(os.spawn("sleep", [1])), maskOf)],
  [/: thread created while/, () => on(pinnedTo2(sleepingThread()), maskOf)],
  [
    /: that thread after sched_set/,
    () => observe(pinnedTo2(sleepingThread()), pinMainThread, maskOf),
  ],
  [/: that child after/, () => observe(pinnedTo2(os.spawn("sleep", [1])), pinMainThread, maskOf)],
  [
    /: main thread \(0x1\)/,
    () =>
      inTurn(
        pin(0, 1),
        on(sleepingThread(), (tid) => pin(tid, 8)),
        maskOf(0),
      ),
  ],
  [
    /: processor field of a (sleeping|runnable) task/,
    (state) =>
      observe(
        state === "sleeping" ? sleeper(4) : runner(1),
        (pid) => pin(pid, 2),
        (pid) => statField(pid, PROCESSOR),
      ),
  ],
  [
    /^sched_setaffinity: DEADLINE task(.*)/,
    (mask) => on(deadlineTask(), (pid) => pin(pid, maskIn(mask))),
  ],

  [/^cpu_hotplug: offline CPU 3 \(/, () => inTurn(runner(8), sleeper(8), offline())],
  [/: running task that was pinned/, () => observe(runner(8), offline, maskOf)],
  [/status: .* that running task/, () => observe(runner(8), offline, allowedList)],
  [/stat: .* that running task/, () => observe(runner(8), offline, (p) => statField(p, PROCESSOR))],
  [/: sleeping task pinned to CPU 3/, () => observe(sleeper(8), offline, maskOf)],
  [/status: .* that sleeping task/, () => observe(sleeper(8), offline, allowedList)],
  [/: that sleeping task after/, () => observe(lightSleeper(), offlineForAWhile, maskOf)],
  [/: running task with mask 0xc/, () => observe(runner(0xc), offline, maskOf)],
  [/status: .* of that task$/, () => observe(runner(0xc), offline, allowedList)],
  [/: task with default mask, CPU 3 offline/, () => inTurn(offline(), maskOf(0))],
  [/^sched_setaffinity: .* offline CPU \((\w+)\)/, (mask) => inTurn(offline(), pin(0, mask))],
  [/: after setting 0x9/, () => inTurn(offline(), pin(0, 9), maskOf(0))],
  [/^cpu_hotplug: offline CPU 3 again/, () => inTurn(offline(), offline())],
  [/^sysconf: _SC_NPROCESSORS_ONLN/, () => inTurn(offline(), count(os.onlineCpus()))],
  [/^sysconf: _SC_NPROCESSORS_CONF/, () => inTurn(offline(), runCommand("nproc", "--all"))],
  [/^cpu_hotplug: online CPU 3$/, offlineAndBack],
  [/^cpu_hotplug: online CPU 3 again/, () => inTurn(offlineAndBack(), online())],
  [/back: the running task/, () => observe(runner(8), offlineAndBack, maskOf)],
  [/back: the pinned sleeper that woke/, () => observe(lightSleeper(), offlineAndBack, maskOf)],
  [/back: a pinned sleeper that slept/, () => observe(sleeper(8), offlineAndBack, maskOf)],
  [/back: the task that had 0xc/, () => observe(runner(0xc), offlineAndBack, maskOf)],
  [/back: the task given 0x9/, () => inTurn(offline(), pin(0, 9), online(), maskOf(0))],
  [/back: task with default mask/, () => inTurn(offlineAndBack(), maskOf(0))],
  [
    /^cpu_hotplug: offline CPU 3 while four DEADLINE/,
    () => inTurn(...[1, 2, 3, 4].map(() => deadlineTask(90)), offline()),
  ],
  [
    /^cpu_hotplug: (?:.*: )?offline (?:absent )?CPU ([017])/,
    (cpu) => os.setCpuOnline(Number(cpu), false),
  ],
];
