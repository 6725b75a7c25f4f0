// pi_stress: priority inversions that only inheritance can resolve, over and over.
import { Policy } from "../../kernel/abi/sched.ts";
import type { Operation } from "../call.ts";
import { print, printError } from "../lib/io.ts";
import { sched_setscheduler } from "../lib/sched.ts";
import { compute, ms, now, seconds, us } from "../lib/time.ts";
import { Mutex } from "../sync/locks.ts";
import { startThread } from "../sync/threads.ts";
import { Atomic } from "../sync/variables.ts";
import { Barrier } from "../sync/waiting.ts";
import { defineCommand } from "./getopt.ts";
import { allowedCpus, joinAll, MAX_COUNT, SuiteOptions } from "./suite-options.ts";

const USAGE = `pi_stress [OPTION]...
In each group, on one CPU, a high thread waits for a mutex that a low one holds, while a
medium one spins. Exits with 1 if the high thread is still waiting after a second.

  -g, --groups=N       (default: one for each CPU)
  -i, --inversions=N   in each group (default 1000, without -D)
  -D, --duration=TIME  stop after 30, 5m, 250ms...
  -u, --uniprocessor   run every group on the same CPU
  -r, --rr             use SCHED_RR instead of SCHED_FIFO
  -q, --quiet          print only the result
  -m, --mlockall       accepted, with no effect
      --no-inherit     use mutexes without inheritance, to see the test fail`;

const OPTIONS = {
  groups: "g:",
  inversions: "i:",
  duration: "D:",
  uniprocessor: "u",
  rr: "r",
  quiet: "q",
  mlockall: "m",
  "no-inherit": "",
};

const MAX_GROUPS = 1024;
const MAIN_PRIORITY = 4;
const CRITICAL_SECTION_NS = us(100);
const POLL_NS = ms(1);
const GIVE_UP_AFTER_NS = seconds(1);

class Group {
  /** Inversions that the high thread has come through. */
  readonly resolved: Atomic;
  hasFailed = false;
  readonly #mutex: Mutex;
  /** The threads pass it twice a round: once the mutex is held, and once all are done. */
  readonly #barrier: Barrier;
  #isOver = false;

  constructor(index: number, protocol: "inherit" | "none") {
    this.resolved = new Atomic(0, `resolved-${index}`);
    this.#mutex = new Mutex({ name: `mutex-${index}`, protocol });
    this.#barrier = new Barrier(3, `barrier-${index}`);
  }

  *low(inversions: number, endNs: number): Operation {
    for (let round = 0; round < inversions && !this.hasFailed && (yield* now()) < endNs; round++) {
      yield* this.#mutex.lock();
      yield* this.#barrier.wait();
      yield* compute(CRITICAL_SECTION_NS);
      yield* this.#mutex.unlock();
      yield* this.#barrier.wait();
    }
    this.#isOver = true;
    yield* this.#barrier.wait();
  }

  *medium(): Operation {
    for (let round = 0; yield* this.#awaitRound(); round++) {
      const giveUpNs = (yield* now()) + GIVE_UP_AFTER_NS;
      while (!this.hasFailed && (yield* this.resolved.load()) === round) {
        this.hasFailed = (yield* now()) >= giveUpNs;
        yield* compute(POLL_NS);
      }
      yield* this.#barrier.wait();
    }
  }

  *high(): Operation {
    while (yield* this.#awaitRound()) {
      yield* this.#mutex.lock();
      yield* this.#mutex.unlock();
      if (!this.hasFailed) yield* this.resolved.add(1);
      yield* this.#barrier.wait();
    }
  }

  *#awaitRound(): Operation<boolean> {
    yield* this.#barrier.wait();
    return !this.#isOver;
  }
}

function* report(groups: readonly Group[]): Operation<number> {
  let total = 0;
  for (const [index, group] of groups.entries()) {
    total += yield* group.resolved.load();
    if (group.hasFailed)
      yield* printError(
        `ERROR: group ${index} is stuck: its medium thread keeps the mutex's holder off the CPU`,
      );
  }
  yield* print(`Total inversion performed: ${total}`);
  return groups.some(({ hasFailed }) => hasFailed) ? 1 : 0;
}

function* main(args: string[]): Operation<number> {
  const options = new SuiteOptions(args, OPTIONS);
  const allowed = yield* allowedCpus();
  const count = options.integer("groups", 1, MAX_GROUPS) ?? allowed.length;
  const inversions =
    options.integer("inversions", 1, MAX_COUNT) ?? (options.has("duration") ? Infinity : 1000);
  const endNs = (yield* now()) + (options.durationNs("duration") || Infinity);
  const policy = options.has("rr") ? Policy.SCHED_RR : Policy.SCHED_FIFO;
  const protocol = options.has("no-inherit") ? "none" : "inherit";
  if (!options.has("quiet"))
    yield* print(`Starting PI Stress Test\nNumber of thread groups: ${count}`);
  yield* sched_setscheduler(0, policy, MAIN_PRIORITY);
  const groups = Array.from({ length: count }, (_, index) => new Group(index, protocol));
  const threads = [];
  for (const [index, group] of groups.entries()) {
    const cpus = [allowed[options.has("uniprocessor") ? 0 : index % allowed.length]];
    for (const [level, role] of (["low", "medium", "high"] as const).entries()) {
      const scheduling = { name: `${role}-${index}`, policy, priority: level + 1, cpus };
      threads.push(yield* startThread(() => group[role](inversions, endNs), scheduling));
    }
  }
  yield* joinAll(threads);
  return yield* report(groups);
}

export const piStress = defineCommand({
  summary: "test that priority inheritance resolves inversions",
  usage: USAGE,
  main,
});
