// What the threads of an rt-app workload share. Each kind of resource has names of its own.

import { Mutex } from "../sync/locks.ts";
import { Atomic } from "../sync/variables.ts";
import { Barrier, CondVar, Semaphore } from "../sync/waiting.ts";
import { SharedTimer } from "./jobs.ts";
import { eventsOf, isOwnTimer, namesIn, type Plan, type PlanEvent, type TaskPlan } from "./plan.ts";

export class Registry<Resource> {
  readonly #resources = new Map<string, Resource>();
  readonly #create: (name: string) => Resource;

  constructor(create: (name: string) => Resource) {
    this.#create = create;
  }

  get(name: string): Resource {
    const resource = this.#resources.get(name) ?? this.#create(name);
    this.#resources.set(name, resource);
    return resource;
  }
}

function addTo(counts: Map<string, number>, name: string, amount: number): void {
  counts.set(name, (counts.get(name) ?? 0) + amount);
}

/** As in rt-app, each mention counts once for each instance. */
function barrierParties(tasks: readonly TaskPlan[]): Map<string, number> {
  const parties = new Map<string, number>();
  for (const task of tasks) {
    for (const event of eventsOf(task)) {
      if (event.kind === "barrier") addTo(parties, event.name, task.instances);
    }
  }
  return parties;
}

/** A task that is forked counts as one user more. */
function timerUsers(tasks: readonly TaskPlan[]): Map<string, number> {
  const forked = namesIn(tasks, "fork");
  const users = new Map<string, number>();
  for (const task of tasks) {
    const names = eventsOf(task).flatMap((event) => (event.kind === "timer" ? event.name : []));
    const threads = forked.has(task.name) ? Math.max(task.instances + 1, 2) : task.instances;
    for (const name of new Set(names)) addTo(users, name, threads);
  }
  return users;
}

export class Resources {
  readonly mutexes: Registry<Mutex>;
  readonly barriers: Registry<Barrier>;
  readonly conditions = new Registry((name) => new CondVar(name));
  readonly semaphores = new Registry((name) => new Semaphore(0, name));
  /** By task. */
  readonly forks = new Registry((name) => new Atomic(0, `forks of ${name}`));
  readonly allForks = new Atomic(0, "forks");
  /** Only those that several threads use. */
  readonly timers = new Map<string, SharedTimer>();

  constructor({ tasks, inheritsPriority }: Plan) {
    const protocol = inheritsPriority ? "inherit" : "none";
    const parties = barrierParties(tasks);
    this.mutexes = new Registry((name) => new Mutex({ name, protocol }));
    this.barriers = new Registry((name) => new Barrier(parties.get(name) || 1, name));
    for (const [name, users] of timerUsers(tasks)) {
      if (users > 1 && !isOwnTimer(name)) this.timers.set(name, new SharedTimer(name, users));
    }
    // Now, so that their ids do not depend on the schedule.
    for (const event of tasks.flatMap(eventsOf)) this.#createFor(event);
  }

  #createFor(event: PlanEvent): void {
    if (!("name" in event)) return;
    const { kind, name } = event;
    if ("mutex" in event) this.mutexes.get(event.mutex);
    if (["lock", "unlock", "suspend", "resume"].includes(kind)) this.mutexes.get(name);
    if (["wait", "sync", "signal", "broad", "suspend", "resume"].includes(kind))
      this.conditions.get(name);
    if (kind === "sem_post" || kind === "sem_wait") this.semaphores.get(name);
    if (kind === "barrier") this.barriers.get(name);
    if (kind === "fork") this.forks.get(name);
  }
}
