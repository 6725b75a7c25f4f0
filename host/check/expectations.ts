// What a user's test may expect of a task.
import { Event } from "../../kernel/interface/events.ts";
import { formatCpuList } from "../../userland/lib/cpu-list.ts";
import { parseDuration } from "../base/duration.ts";
import { InputError } from "../base/errors.ts";
import type { CheckFactory } from "./checker.ts";
import { formatMoment } from "./model.ts";

export interface Expectation {
  /** It spends CPU time on these CPUs only. */
  readonly ranOnlyOn?: readonly number[];
  readonly neverMisses?: boolean;
  /** It finishes a job, and none takes longer. A number is milliseconds. */
  readonly responseAtMost?: string | number;
  readonly migrationsAtMost?: number;
}

type Matches = (name: string) => boolean;

function exists(name: string, matches: Matches): CheckFactory {
  return (model, violate) => {
    const names = new Set<string>();
    return {
      onStats: ({ pid }) => names.add(model.task(pid).name),
      onEnd() {
        if (![...names].some(matches))
          violate(`no task is named ${name}; there are ${[...names].join(", ")}`, 0);
      },
    };
  };
}

/** The calls with which a program pins itself take no time, so they do not count. */
function ranOnlyOn(cpus: readonly number[], matches: Matches): CheckFactory {
  return (model, violate) => ({
    onSettled() {
      model.cpus.forEach(({ running: task }, cpu) => {
        if (!task || cpus.includes(cpu) || !matches(task.name)) return;
        violate(`${task.label} runs on CPU ${cpu}, not only on ${formatCpuList(cpus)}`, task.pid);
      });
    },
  });
}

function neverMisses(matches: Matches): CheckFactory {
  return (model, violate) => ({
    events: [Event.JobMiss],
    onRecord({ type, a: pid, b: job, c: deadlineNs }) {
      if (type !== Event.JobMiss || !matches(model.task(pid).name)) return;
      violate(
        `job ${job} of ${model.labelOf(pid)} has missed its deadline of ${formatMoment(deadlineNs)}`,
        pid,
      );
    },
  });
}

function responseAtMost(limitNs: number, name: string, matches: Matches): CheckFactory {
  return (model, violate) => {
    const openSinceNs = new Map<number, number>();
    let hasSeenJob = false;
    const check = (pid: number, releaseNs: number): void => {
      const responseNs = model.nowNs - releaseNs;
      if (responseNs <= limitNs) return;
      const job = `the job of ${model.labelOf(pid)} released at ${formatMoment(releaseNs)}`;
      violate(`${job} has taken ${formatMoment(responseNs)}, over ${formatMoment(limitNs)}`, pid);
    };
    return {
      events: [Event.JobRelease, Event.JobFinish],
      onRecord({ type, a: pid, b, c }) {
        if (
          (type !== Event.JobRelease && type !== Event.JobFinish) ||
          !matches(model.task(pid).name)
        )
          return;
        if (type === Event.JobRelease) openSinceNs.set(pid, c);
        else {
          hasSeenJob = true;
          openSinceNs.delete(pid);
          check(pid, b);
        }
      },
      onStats: ({ pid }) => check(pid, openSinceNs.get(pid) ?? Infinity),
      onEnd() {
        if (!hasSeenJob) violate(`${name} has finished no job`, 0);
      },
    };
  };
}

function migrationsAtMost(limit: number, matches: Matches): CheckFactory {
  return (model, violate) => {
    const moves = new Map<number, { cpu: number; count: number }>();
    return {
      onRecord({ type, timeNs, cpu, c: pid }) {
        if (type !== Event.Switch || pid === 0 || timeNs < 0) return;
        const isStarting = model.task(pid).earlierCpuNs === 0;
        const last = (!isStarting && moves.get(pid)) || { cpu, count: 0 };
        const count = last.count + (last.cpu === cpu ? 0 : 1);
        moves.set(pid, { cpu, count });
        if (count <= limit || last.cpu === cpu || !matches(model.task(pid).name)) return;
        violate(
          `${model.labelOf(pid)} moves from CPU ${last.cpu} to ${cpu}: migration ${count}, over ${limit}`,
          pid,
        );
      },
    };
  };
}

function checksOf(name: string, expectation: Expectation): CheckFactory[] {
  const matches: Matches = (other) => name === "*" || other === name;
  const isCount = (value: unknown): value is number =>
    Number.isInteger(value) && Number(value) >= 0;
  const checks = Object.entries(expectation).flatMap(([key, value]) => {
    if (value === undefined) return [];
    if (key === "ranOnlyOn" && Array.isArray(value) && value.every(isCount))
      return ranOnlyOn(value, matches);
    if (key === "neverMisses" && typeof value === "boolean")
      return value ? neverMisses(matches) : [];
    if (key === "responseAtMost") return responseAtMost(parseDuration(value, key), name, matches);
    if (key === "migrationsAtMost" && isCount(value)) return migrationsAtMost(value, matches);
    throw new InputError(
      `expect.${name}.${key} is not understood; give ranOnlyOn (CPUs), neverMisses (true), responseAtMost (a duration) or migrationsAtMost (a count)`,
    );
  });
  return [exists(name, matches), ...checks];
}

export function parseExpectations(byName: Readonly<Record<string, Expectation>>): CheckFactory[] {
  return Object.entries(byName).flatMap(([name, expectation]) => checksOf(name, expectation));
}
