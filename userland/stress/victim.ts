// The processes that stress agents start and then torment. Each has a bounded amount of work.
import { Signal } from "../../kernel/abi/signals.ts";
import type { Operation } from "../call.ts";
import { awaitThread, cloneThread, execImage, sigaction } from "../lib/process.ts";
import { wait_until_next_period } from "../lib/rtmon.ts";
import { sched_setaffinity, sched_yield } from "../lib/sched.ts";
import { compute, finishJob, now, sleep, startJob } from "../lib/time.ts";
import type { BuiltIn } from "../programs.ts";
import { contend } from "./contend.ts";
import { Dice } from "./dice.ts";

export interface VictimPlan {
  readonly role: "worker" | "periodic" | "threads" | "exec" | "timers" | "locks";
  readonly seed: number;
  readonly cpus: number;
}

function* work(dice: Dice): Operation {
  for (let rounds = dice.between(1, 6); rounds > 0; rounds--) {
    yield* compute(dice.durationNs(12));
    if (dice.oneIn(2)) yield* sleep(dice.durationNs(20));
    else yield* dice.oneIn(2) ? sched_yield() : wait_until_next_period();
  }
}

function* runJobs(dice: Dice): Operation {
  const periodNs = dice.durationNs(20) + 100_000;
  const firstNs = yield* now();
  for (let job = 0, jobs = dice.between(2, 8); job < jobs; job++) {
    yield* startJob(firstNs + job * periodNs, periodNs);
    yield* compute(dice.durationNs(6));
  }
  yield* finishJob();
}

function* sleepOften(dice: Dice): Operation {
  for (let rounds = 0; rounds < 8; rounds++) yield* sleep(dice.durationNs(2));
}

/** Sometimes the process exits, or execs, under threads that are still at work. */
function* startThreads(dice: Dice, count: number, body: (dice: Dice) => Operation): Operation {
  const tids: number[] = [];
  for (let index = 0; index < count; index++) {
    const own = new Dice(dice.seed(), index);
    tids.push(yield* cloneThread(() => body(own)));
  }
  yield* body(dice);
  if (!dice.oneIn(4)) for (const tid of tids.filter((id) => id > 0)) yield* awaitThread(tid);
}

function* main(_args: string[], { role, seed, cpus }: VictimPlan): Operation {
  const dice = new Dice(seed, 0);
  if (!dice.oneIn(4)) yield* sched_setaffinity(0, [...Array(cpus).keys()]);
  const handlerNs = dice.durationNs(2);
  if (dice.oneIn(2)) yield* sigaction(Signal.SIGUSR1, () => compute(handlerNs));
  if (role === "worker") yield* work(dice);
  else if (role === "periodic") yield* runJobs(dice);
  else if (role === "threads") yield* startThreads(dice, dice.between(1, 3), work);
  else if (role === "timers") yield* startThreads(dice, dice.between(2, 6), sleepOften);
  else if (role === "locks") yield* contend(dice, cpus);
  else {
    yield* startThreads(dice, dice.between(0, 1), sleepOften);
    yield* sched_setaffinity(0, dice.cpus(cpus));
    const data: VictimPlan = { role: dice.pick(["worker", "periodic"]), seed: dice.seed(), cpus };
    yield* execImage({ program: "stressVictim", argv: [data.role], data });
  }
}

export const stressVictim: BuiltIn = { main };
