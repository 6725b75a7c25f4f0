// One thread of an rt-app workload: its phases, and their events.
import { Errno, strerror } from "../../kernel/abi/errno.ts";
import { Policy, policyName, type SchedAttr } from "../../kernel/abi/sched.ts";
import type { Operation } from "../call.ts";
import { errno, printError } from "../lib/io.ts";
import { exit } from "../lib/process.ts";
import { sched_setaffinity, sched_setattr, sched_yield } from "../lib/sched.ts";
import { compute, computeUntil, cpuTime, finishJob, now, sleep } from "../lib/time.ts";
import { write } from "../runtime.ts";
import type { ThreadOptions } from "../sync/threads.ts";
import { Cursor, Jobs } from "./jobs.ts";
import type { App } from "./main.ts";
import {
  LOG_STREAM,
  type LogMessage,
  type LogOpening,
  type LogRow,
  type PlanEvent,
  type TaskPlan,
} from "./plan.ts";

export function* abort(taskName: string, problem: string): Operation<never> {
  yield* printError(`rt-app: task ${JSON.stringify(taskName)}: ${problem}`);
  return yield* exit(1);
}

export function describeRefusal({ policy = 0 }: Partial<SchedAttr>, error: number): string {
  if (error === Errno.EAGAIN) return "the machine has no room for another thread";
  const advice =
    policy === Policy.SCHED_DEADLINE
      ? '; see that the CPUs have room for "dl-runtime", and that "dl-period" is within the kernel.sched_deadline_period_* sysctls'
      : "";
  return `cannot run under ${policyName(policy)}: ${strerror(error)}${advice}`;
}

function log(message: LogMessage): Operation {
  return write(LOG_STREAM, JSON.stringify(message));
}

function emptyRow(startNs: number): LogRow {
  return {
    startNs,
    endNs: 0,
    runNs: 0,
    workNs: 0,
    slackNs: 0,
    configuredRunNs: 0,
    configuredPeriodNs: 0,
    wakeLatencyNs: 0,
  };
}

export class TaskThread {
  readonly #app: App;
  readonly #task: TaskPlan;
  readonly #cursor: Cursor;
  readonly #jobs: Jobs;
  #attr: SchedAttr;
  #cpus: readonly number[];
  #row = emptyRow(0);

  constructor(app: App, task: TaskPlan) {
    this.#app = app;
    this.#task = task;
    this.#cursor = new Cursor(task);
    this.#jobs = new Jobs(app.plan, this.#cursor, app.resources);
    this.#attr = task.phases[0].attrs?.[0] ?? task.attr;
    this.#cpus = task.phases[0].cpus ?? task.cpus ?? app.defaultCpus;
  }

  /** What the thread must be started with. */
  get scheduling(): ThreadOptions {
    const { resetOnFork: _, ...attr } = this.#attr;
    return { ...attr, cpus: this.#cpus };
  }

  *run(createdNs: number, opening: LogOpening): Operation {
    const cursor = this.#cursor;
    if (this.#app.plan.hasLog) yield* log(opening);
    // A thread cannot be started with this flag.
    if (this.#attr.resetOnFork) yield* this.#setAttr(this.#attr);
    // As in rt-app, the delay and the timers count from the workload's start, even after a fork.
    yield* this.#jobs.awaitStart(this.#task.delayNs, createdNs);
    for (; !cursor.isDone; cursor.nextIteration()) {
      if (cursor.iteration === 0) yield* this.#enterPhase();
      yield* this.#iterate();
    }
    yield* finishJob();
  }

  *#enterPhase(): Operation {
    const { phase, loop } = this.#cursor;
    const attr = phase.attrs?.[Math.min(loop, 1)] ?? this.#attr;
    const cpus = phase.cpus ?? this.#task.cpus ?? this.#app.defaultCpus;
    if (cpus !== this.#cpus && String(cpus) !== String(this.#cpus)) {
      // A deadline thread cannot leave its partition.
      if (this.#attr.policy === Policy.SCHED_DEADLINE)
        yield* this.#setAttr(
          attr.policy === Policy.SCHED_DEADLINE ? { policy: Policy.SCHED_OTHER } : attr,
        );
      if ((yield* sched_setaffinity(0, cpus)) < 0)
        yield* abort(this.#task.name, `cannot run on CPUs ${cpus}: ${strerror(errno())}`);
      this.#cpus = cpus;
    }
    if (attr !== this.#attr) yield* this.#setAttr(attr);
  }

  *#setAttr(attr: SchedAttr): Operation {
    if ((yield* sched_setattr(0, attr)) < 0)
      yield* abort(this.#task.name, describeRefusal(attr, errno()));
    this.#attr = attr;
  }

  *#iterate(): Operation {
    const cursor = this.#cursor;
    const { events } = cursor.phase;
    const { hasLog } = this.#app.plan;
    // An empty phase makes a call too, so that the kernel can stop a loop over nothing.
    if (hasLog || events.length === 0) this.#row = emptyRow(yield* now());
    while (cursor.event < events.length) yield* this.#perform(events[cursor.event++]);
    if (hasLog) yield* log({ ...this.#row, endNs: yield* now() });
  }

  /** Like rt-app, this ignores what the operations on resources return. */
  #perform(event: PlanEvent): Operation<unknown> {
    const { mutexes, conditions, semaphores, barriers } = this.#app.resources;
    switch (event.kind) {
      case "run":
        return this.#measure(event.durationNs, compute(event.durationNs));
      case "runtime":
        return this.#measure(event.durationNs, spinFor(event.durationNs));
      case "spin":
        return compute(Infinity);
      case "sleep":
        return sleep(event.durationNs);
      case "timer":
        return this.#jobs.awaitTimer(event, this.#row);
      case "yield":
        return sched_yield();
      case "fork":
        return this.#app.fork(event.name);
      case "lock":
        return mutexes.get(event.name).lock();
      case "unlock":
        return mutexes.get(event.name).unlock();
      case "wait":
        return conditions.get(event.name).wait(mutexes.get(event.mutex));
      case "sync":
        return this.#signalAndWait(event.name, event.mutex);
      case "signal":
        return conditions.get(event.name).signal();
      case "broad":
        return conditions.get(event.name).broadcast();
      case "sem_post":
        return semaphores.get(event.name).post();
      case "sem_wait":
        return semaphores.get(event.name).wait();
      case "barrier":
        return barriers.get(event.name).wait();
      case "suspend":
      case "resume":
        return this.#useChannel(event.kind, event.name);
    }
  }

  #measure(configuredNs: number, work: Operation<unknown>): Operation<unknown> {
    return this.#app.plan.hasLog ? measureInto(this.#row, configuredNs, work) : work;
  }

  *#signalAndWait(name: string, mutex: string): Operation {
    const { mutexes, conditions } = this.#app.resources;
    yield* conditions.get(name).signal();
    yield* conditions.get(name).wait(mutexes.get(mutex));
  }

  /** A channel is the mutex and the condition variable of its name. */
  *#useChannel(kind: "suspend" | "resume", name: string): Operation {
    const mutex = this.#app.resources.mutexes.get(name);
    const condition = this.#app.resources.conditions.get(name);
    yield* mutex.lock();
    yield* kind === "suspend" ? condition.wait(mutex) : condition.broadcast();
    yield* mutex.unlock();
  }
}

function* spinFor(durationNs: number): Operation {
  yield* computeUntil((yield* now()) + durationNs);
}

function* measureInto(row: LogRow, configuredNs: number, work: Operation<unknown>): Operation {
  const [startNs, startCpuNs] = [yield* now(), yield* cpuTime()];
  yield* work;
  row.configuredRunNs += configuredNs;
  row.runNs += (yield* now()) - startNs;
  row.workNs += (yield* cpuTime()) - startCpuNs;
}
