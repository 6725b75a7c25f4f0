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
  CondVar,
  compute,
  Mutex,
  now,
  type Operation,
  Semaphore,
  Spinlock,
  sleep,
  startThread,
  us,
} from "../../../userland/index.ts";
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

export interface Plan {
  readonly cpus: number;
  readonly joinsAll: boolean;
  readonly threads: readonly {
    readonly priority: number;
    readonly cpu: number | null;
    readonly actions: readonly (readonly [(typeof ACTIONS)[number], number])[];
  }[];
}

/** What each thread has seen in the present run. */
let seen: unknown[][] = [];

function* main(_args: string[], { cpus, joinsAll, threads }: Plan): Operation {
  const words = [new Atomic(0), new Atomic(0)];
  const [mutex, spinlock, semaphore, condition] = [
    new Mutex({ protocol: "inherit" }),
    new Spinlock(),
    new Semaphore(0),
    new CondVar(),
  ];
  function* act(action: (typeof ACTIONS)[number], which: number, id: number): Operation<unknown> {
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
  seen = threads.map(() => []);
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
  assert(kind === undefined || kind === "deadlock", kind);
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
