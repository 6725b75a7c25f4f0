// A stress agent: does its operations, then undoes whatever could keep others from finishing.

import { Signal, WaitFlag } from "../../kernel/abi/signals.ts";
import type { Operation } from "../call.ts";
import { waitpid } from "../lib/process.ts";
import { sched_getcpu, sched_setaffinity } from "../lib/sched.ts";
import { kill, sigaction } from "../lib/signals.ts";
import { compute, now, sleep, sleepUntil } from "../lib/time.ts";
import type { BuiltIn } from "../programs.ts";
import { write } from "../runtime.ts";
import { type Agent, operations } from "./operations.ts";
import { type AgentPlan, COUNTS_STREAM, Dice, type OperationCounts } from "./plan.ts";

const MAX_CHILDREN = 6;
const GO_HOME_EVERY = 16;
/** Counts go out this often, so that a run that breaks still shows what it had done. */
const REPORT_EVERY = 256;

function* reap(agent: Agent, flags: number): Operation {
  for (let child = yield* waitpid(-1, flags); child; child = yield* waitpid(-1, flags)) {
    agent.children.delete(child.pid);
  }
}

function* perform(agent: Agent, step: number, counts: OperationCounts): Operation {
  const dice = new Dice(agent.plan.seed, step);
  const kind = dice.pick(agent.plan.mix);
  yield* operations[kind](agent, dice);
  counts[kind] = (counts[kind] ?? 0) + 1;
  if (dice.oneIn(10))
    yield* dice.oneIn(2) ? compute(dice.durationNs(2)) : sleep(dice.durationNs(4));
  if (agent.children.size <= MAX_CHILDREN) return;
  yield* reap(agent, WaitFlag.WNOHANG);
  const [oldest] = agent.children;
  if (agent.children.size > MAX_CHILDREN) yield* kill(oldest, Signal.SIGKILL);
}

function* main(_args: string[], plan: AgentPlan): Operation {
  const { steps } = plan;
  const agent: Agent = { plan, children: new Set(), newestPid: plan.agentPids[1] };
  const homeCpu = yield* sched_getcpu();
  let counts: OperationCounts = {};
  yield* sigaction(Signal.SIGUSR1, "ignore");
  yield* sleepUntil(0);
  for (
    let index = 0;
    "untilNs" in steps ? (yield* now()) < steps.untilNs : index < steps.length;
    index++
  ) {
    // Other agents change its affinity. On its first CPU, its calls on `live` stay on one worker.
    if (index % GO_HOME_EVERY === 0) yield* sched_setaffinity(0, [homeCpu]);
    yield* perform(agent, "untilNs" in steps ? index : steps[index], counts);
    if (index % REPORT_EVERY !== REPORT_EVERY - 1) continue;
    yield* write(COUNTS_STREAM, JSON.stringify(counts));
    counts = {};
  }
  yield* write(COUNTS_STREAM, JSON.stringify(counts));
  // Every agent ends with this, so a SIGCONT follows the last SIGSTOP.
  yield* kill(-1, Signal.SIGCONT);
  yield* reap(agent, 0);
}

export const stressAgent: BuiltIn = { main };
