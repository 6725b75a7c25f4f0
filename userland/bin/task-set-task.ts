// One task of a task set. It sets itself up before time 0, and then runs its jobs.
import { strerror } from "../../kernel/abi/errno.ts";
import type { SchedAttr } from "../../kernel/abi/sched.ts";
import type { Operation } from "../call.ts";
import { errno, printError } from "../lib/io.ts";
import { declareLocal } from "../lib/process.ts";
import { sched_setattr } from "../lib/sched.ts";
import { compute, startJob } from "../lib/time.ts";
import type { BuiltIn } from "../programs.ts";

/** Each job draws up to this much more demand, delay after its arrival, and time to the next. */
interface Variation {
  /** The task's own stream of the run's seed. */
  readonly stream: number;
  readonly extraDemandNs: number;
  readonly jitterNs: number;
  readonly sporadicNs: number;
}

export interface TaskPlan {
  readonly attr: SchedAttr;
  readonly demandNs: number;
  readonly periodNs: number;
  readonly deadlineNs: number;
  readonly offsetNs: number;
  readonly variation?: Variation;
  readonly rtmonBudgetNs?: number;
}

function* main(_args: string[], plan: TaskPlan): Operation<number> {
  const { demandNs, periodNs, deadlineNs } = plan;
  if ((yield* sched_setattr(0, plan.attr)) < 0) {
    yield* printError(`sched_setattr: ${strerror(errno())}`);
    return 1;
  }
  yield* declareLocal();
  for (let releaseNs = plan.offsetNs; ; releaseNs += periodNs) {
    yield* startJob(releaseNs, deadlineNs, periodNs);
    yield* compute(demandNs);
  }
}

export const taskSetTask: BuiltIn = { main };
