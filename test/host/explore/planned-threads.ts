// Small programs made from a plan, and ways to run their schedules in this thread.
import assert from "node:assert";
import type { Target } from "../../../host/campaign/explore/search.ts";
import { Descent, startFrontier } from "../../../host/campaign/explore/strategies/exhaustive.ts";
import {
  chooserOf,
  pct,
  randomWalk,
} from "../../../host/campaign/explore/strategies/randomized.ts";
import { followChooser } from "../../../host/worker/explore.ts";
import type { Chooser } from "../../../kernel/interface/steering.ts";
import { createRandom } from "../../../machine/random.ts";
import {
  Atomic,
  Clock,
  CondVar,
  compute,
  finishJob,
  getpid,
  kill,
  Mutex,
  now,
  type Operation,
  Policy,
  Semaphore,
  Signal,
  Spinlock,
  sched_getcpu,
  sched_getparam,
  sched_setaffinity,
  sched_setscheduler,
  sched_yield,
  sigaction,
  sigprocmask,
  sigtimedwait,
  sleep,
  startJob,
  startThread,
  timer_create,
  timer_settime,
  us,
} from "../../../userland/index.ts";
import { spawnImage } from "../../../userland/lib/process.ts";
import { builtIns } from "../../../userland/programs.ts";

export const ACTIONS = [
  "load",
  "store",
  "add",
  "branch",
  "locked",
  "spinLocked",
  "tryLock",
  "post",
  "wait",
  "signal",
  "timedWait",
  "compute",
  "sleep",
] as const;

/** Those that reach beyond locks and variables. */
export const WIDER_ACTIONS = [
  "clock",
  "job",
  "timedLock",
  "timedDown",
  "plainLocked",
  "condWait",
  "migrate",
  "unpin",
  "getcpu",
  "moveOther",
  "prioritize",
  "readPriority",
  "yield",
  "kill",
  "mask",
  "sigwait",
  "alarm",
  "sharedAdd",
  "sharedLoad",
  "sharedLocked",
  "spawn",
] as const;
export type Action = (typeof ACTIONS)[number] | (typeof WIDER_ACTIONS)[number];

export interface Plan {
  readonly cpus: number;
  readonly joinsAll: boolean;
  readonly threads: readonly {
    readonly priority: number;
    readonly cpu: number | null;
    readonly actions: readonly (readonly [Action, number])[];
  }[];
}

/** What each thread has seen in the present run. */
let seen: unknown[][] = [];

/** Another process, which shares a variable with the threads. */
function* child(): Operation {
  const shared = new Atomic(0, { name: "shared", processShared: true });
  seen[seen.length - 1].push(yield* shared.exchange(5));
}
builtIns.set("planned-child", { main: child });

function* main(_args: string[], { cpus, joinsAll, threads }: Plan): Operation {
  const words = [new Atomic(0), new Atomic(0)];
  const [mutex, spinlock, semaphore, condition] = [
    new Mutex({ protocol: "inherit" }),
    new Spinlock(),
    new Semaphore(0),
    new CondVar(),
  ];
  const plainMutex = new Mutex();
  const shared = new Atomic(0, { name: "shared", processShared: true });
  const sharedMutex = new Mutex({ name: "lock", processShared: true });
  const pid = yield* getpid();
  const shortly = function* (which: number) {
    return (yield* now()) + us(which ? 10 : 200);
  };
  const wider = {
    // Hold-ups are not tried at every length, so only whether all the jitter has passed is seen.
    *clock() {
      return (yield* now()) >= us(25);
    },
    *job(which: number) {
      yield* startJob(0, us(which ? 20 : 210));
      yield* words[which].add(1);
      return yield* finishJob();
    },
    *timedLock(which: number) {
      const error = yield* plainMutex.lockUntil(yield* shortly(which));
      return error || [yield* words[0].add(100), yield* plainMutex.unlock()];
    },
    *timedDown(which: number) {
      return yield* semaphore.waitUntil(yield* shortly(which));
    },
    *plainLocked(which: number) {
      return [yield* plainMutex.lock(), yield* words[which].add(100), yield* plainMutex.unlock()];
    },
    *condWait(which: number) {
      yield* plainMutex.lock();
      yield* condition.wait(plainMutex);
      return [yield* words[which].load(), yield* plainMutex.unlock()];
    },
    migrate: (which: number) => sched_setaffinity(0, [which % cpus]),
    unpin: () => sched_setaffinity(0, [...Array(cpus).keys()]),
    getcpu: () => sched_getcpu(),
    moveOther: (which: number) => sched_setaffinity(pid + 1, [which % cpus]),
    prioritize: (which: number) => sched_setscheduler(0, Policy.SCHED_FIFO, which ? 5 : 15),
    readPriority: (which: number) => sched_getparam(pid + 1 + which),
    yield: () => sched_yield(),
    kill: (which: number) => kill(pid + which, Signal.SIGUSR1),
    mask: (which: number) => sigprocmask(which, [Signal.SIGUSR1]),
    *sigwait(which: number) {
      return (yield* sigtimedwait([Signal.SIGUSR1], us(which ? 0 : 200)))?.code;
    },
    *alarm(which: number) {
      const timer = yield* timer_create(Clock.CLOCK_MONOTONIC, { signal: Signal.SIGUSR1 });
      yield* timer_settime(timer, { valueNs: us(which ? 10 : 200) });
    },
    sharedAdd: () => shared.add(1),
    sharedLoad: () => shared.load(),
    *sharedLocked() {
      return [yield* sharedMutex.lock(), yield* shared.add(100), yield* sharedMutex.unlock()];
    },
    *spawn() {
      return (yield* spawnImage({ program: "planned-child", argv: ["child"] })) > 0;
    },
  };
  function* act(action: Action, which: number, id: number): Operation<unknown> {
    if (action in wider) return yield* wider[action as keyof typeof wider](which);
    if (action === "load") return yield* words[which].load();
    if (action === "store") return yield* words[which].store(id + 1);
    if (action === "add") return yield* words[which].add(10);
    if (action === "branch")
      return (yield* words[which].load()) ? yield* words[1 - which].exchange(7) : -1;
    if (action === "tryLock") return (yield* mutex.tryLock()) || (yield* mutex.unlock());
    if (action === "post") return yield* semaphore.post();
    if (action === "wait") return yield* which ? semaphore.tryWait() : semaphore.wait();
    if (action === "signal") return yield* condition.signal();
    if (action === "compute") return yield* compute(us(which ? 10 : 200));
    if (action === "sleep") return yield* sleep(us(which ? 10 : 200));
    const lock = action === "spinLocked" ? spinlock : mutex;
    yield* lock.lock();
    const result = yield* action === "timedWait"
      ? condition.waitUntil(mutex, (yield* now()) + us(which ? 10 : 200))
      : words[which].add(100);
    yield* lock.unlock();
    return result;
  }
  seen = [...threads.map(() => []), [], []];
  if (
    threads.some(({ actions }) =>
      actions.some(([action]) => action === "kill" || action === "alarm"),
    )
  ) {
    yield* sigaction(Signal.SIGUSR1, function* () {
      seen[threads.length].push(yield* words[0].load());
    });
  }
  const started = [];
  for (const [id, { priority, cpu, actions }] of threads.entries()) {
    const body = function* (): Operation {
      for (const [action, which] of actions) seen[id].push(yield* act(action, which, id));
    };
    started.push(
      yield* startThread(body, { priority, cpus: cpu === null ? undefined : [cpu % cpus] }),
    );
  }
  for (const thread of joinsAll ? started : started.slice(1)) yield* thread.join();
}
builtIns.set("planned", { main });

function targetOf(plan: Plan): Target {
  const processes = [
    { name: "planned", image: { program: "planned", argv: ["planned"], data: plan } },
  ];
  const steering = {
    rules: 2,
    hasStrictWakeUps: false,
    isPatient: false,
    isPlain: false,
    liftsPriorities: false,
    jitterNs: us(25),
    maxSteps: 1000,
    deviations: [],
  };
  const machine = {
    cpus: plan.cpus,
    engine: "inline",
    isPaced: false,
    seed: 1,
    limitNs: null,
    hasSetUp: false,
  } as const;
  const config = {
    ...machine,
    processes,
    sysctls: {},
    modules: [],
    speeds: [],
    isolated: [],
    partitions: [],
    steering,
  };
  return { config, ignored: [] };
}

function outcomeOf(target: Target, chooser: Chooser) {
  const { kind } = followChooser(target, chooser);
  assert(kind === undefined || kind === "deadlock" || kind === "deadline-miss", kind);
  return JSON.stringify([kind, seen]);
}

/** Undefined if there are more than `limit` schedules. */
export function enumerate(plan: Plan, limit: number) {
  const target = targetOf(plan);
  const outcomes = new Set<string>();
  const path: { index: number; count: number }[] = [];
  for (let schedules = 1; schedules <= limit; schedules++) {
    const choose: Chooser["choose"] = ({ count, decision }) => {
      if (count === 1) return 0;
      path[decision] ??= { index: 0, count };
      return path[decision].index;
    };
    outcomes.add(outcomeOf(target, { choose }));
    while (path.length > 0 && ++path[path.length - 1].index === path[path.length - 1].count)
      path.pop();
    if (path.length === 0) return { outcomes, schedules };
  }
  return undefined;
}

/** The outcomes of random walks, for a program that has too many schedules to enumerate. */
export function sample(plan: Plan, schedules: number) {
  const target = targetOf(plan);
  const walk = (_: unknown, seed: number) =>
    outcomeOf(target, chooserOf(seed % 2 ? pct : randomWalk, createRandom(seed), 20));
  return new Set(Array.from({ length: schedules }, walk));
}

/** Undefined if it takes more than `limit` schedules. */
export function reduce(plan: Plan, limit = Infinity) {
  const target = targetOf(plan);
  const outcomes = new Set<string>();
  const frontier = startFrontier();
  let schedules = 0;
  for (; !frontier.isDone; schedules++) {
    if (schedules === limit) return undefined;
    const descent = new Descent(frontier, target.config.steering.jitterNs);
    outcomes.add(outcomeOf(target, descent));
    descent.finish();
    assert(!descent.isLost);
  }
  return { outcomes, schedules };
}
