// A sweep's rows, as a worker runs them. Each task takes a list of jobs, and gives cells for each.
import { callHost } from "../../kernel/abi/host.ts";
import { Stream } from "../../kernel/abi/syscalls.ts";
import type { BootConfig, Shutdown } from "../../kernel/interface/config.ts";
import { Event } from "../../kernel/interface/events.ts";
import { Activity } from "../../machine/bus.ts";
import { setActivity } from "../../machine/worker.ts";
import type { Cells, Value } from "../campaign/sweep/grid.ts";
import { prepareTrial, type Trial } from "../campaign/sweep/trial.ts";
import type { TaskSet } from "../load/taskset/model.ts";
import { workloadOf } from "../load/taskset/workload.ts";
import type { Observer } from "../run/observer.ts";
import { ResultCollector, type RunResult, type TaskResult } from "../run/results.ts";
import { runWhole } from "./machine.ts";

const MAX_CELL_LENGTH = 200;

export interface BatchResult {
  readonly rows: readonly Cells[];
  readonly elapsedMs: number;
}

/** Keeps the start of the last line of standard output that is not blank. */
class LastLine implements Observer {
  readonly events = [Event.Output];
  #last = "";
  #open = "";

  onRecord({ a: stream, text }: { a: number; text: string }): void {
    if (stream !== Stream.Stdout) return;
    const lines = (this.#open + text).split("\n").map((line) => line.slice(0, MAX_CELL_LENGTH));
    this.#open = lines.pop() ?? "";
    this.#last = lines.findLast((line) => line.trim() !== "") ?? this.#last;
  }

  /** A number, if the line is one. */
  get value(): Value {
    const line = this.#open.trim() || this.#last.trim();
    const isNumber = /^-?(0|[1-9]\d{0,14})(\.\d+)?(e[+-]?\d\d?)?$/.test(line);
    return isNumber ? Number(line) : line;
  }
}

function failureOf({ failures }: RunResult, { reason, blocked, mainStatus }: Shutdown): string {
  if (failures.length > 0) return failures[0].message.split("\n")[0].slice(0, MAX_CELL_LENGTH);
  if (reason !== "blocked") return mainStatus ? `exited with status ${mainStatus}` : "";
  const site = blocked.findLast(({ site }) => site !== 0)?.site;
  const place = site && callHost<string>("describeSite", site);
  return `every task is blocked${place ? `, one of them at ${place}` : ""}`;
}

function runMachine(config: BootConfig, watcher?: Observer): [RunResult, Cells] {
  const collector = new ResultCollector(config, false);
  const observers = watcher ? [collector, watcher] : [collector];
  const shutdown = runWhole(config, observers);
  const result = collector.result(shutdown);
  const total = (key: "jobs" | "misses" | "preemptions" | "migrations"): number =>
    result.tasks.reduce((sum, task) => sum + task[key], 0);
  const [misses, failure] = [total("misses"), failureOf(result, shutdown)];
  const cells = {
    ok: misses === 0 && failure === "" ? 1 : 0,
    duration_ms: result.durationMs,
    jobs: total("jobs"),
    misses,
    preemptions: total("preemptions"),
    migrations: total("migrations"),
    failure,
  };
  return [result, cells];
}

/** Empty if no job finished. */
function highest(tasks: readonly TaskResult[], of: (maxMs: number, task: number) => number): Value {
  const values = tasks.flatMap(({ responseMs }, task) =>
    responseMs ? of(responseMs.max, task) : [],
  );
  return values.length === 0 ? "" : Number(Math.max(...values).toFixed(6));
}

function configOf(taskSet: TaskSet, seed: number): BootConfig {
  const { cpus, speeds, isolated, durationNs } = taskSet;
  const { processes, sysctls = {}, partitions = [] } = workloadOf(taskSet);
  const machine = { cpus, speeds, isolated, partitions, sysctls, modules: [] };
  const run = { engine: "inline", isPaced: false, hasSetUp: true, limitNs: durationNs } as const;
  return { ...machine, ...run, processes, seed };
}

function runTrial(trial: Trial): Cells {
  // The analysis bounds its own effort, and takes no steps that the host's watchdog could count.
  setActivity(Activity.Waiting);
  const { taskSet, verdict } = prepareTrial(trial);
  const { tasks } = taskSet;
  const utilisation = tasks.reduce((sum, task) => sum + task.demandNs[0] / task.periodNs, 0);
  const analysed = {
    actual_utilisation: Number(utilisation.toFixed(9)),
    verdict,
    analysis: verdict === "schedulable" ? 1 : 0,
  };
  if (verdict === "no-partition") return { ...analysed, simulation: 0, failure: "" };
  const [result, cells] = runMachine(configOf(taskSet, trial.seed));
  const ratio = highest(result.tasks, (maxMs, task) => (maxMs * 1e6) / tasks[task].deadlineNs);
  return { ...analysed, ...cells, simulation: cells.ok, max_response_ratio: ratio };
}

function runWorkload(config: BootConfig): Cells {
  const output = new LastLine();
  const [{ end, tasks }, cells] = runMachine(config, output);
  return { ...cells, end, max_response_ms: highest(tasks, (maxMs) => maxMs), output: output.value };
}

function batchOf<Job>(run: (job: Job) => Cells): (jobs: readonly Job[]) => BatchResult {
  return (jobs) => {
    const startMs = performance.now();
    return { rows: jobs.map((job) => run(job)), elapsedMs: performance.now() - startMs };
  };
}

export const sweepTasks = { sweepTaskSets: batchOf(runTrial), sweepWorkload: batchOf(runWorkload) };
