import "../../userland/bin/index.ts";
import { expect } from "vitest";
import { Sources } from "../../host/load/program/sources.ts";
import type { TaskSet } from "../../host/load/taskset/model.ts";
import { workloadOf } from "../../host/load/taskset/workload.ts";
import { bootConfigOf, loadContextOf } from "../../host/load/workload.ts";
import { runJudged } from "../../host/worker/machine.ts";

/** On this thread, which saves starting a worker for each of many runs. */
export async function simulate(taskSet: TaskSet, seed?: number) {
  const options = { engine: "inline", seed } as const;
  const config = await bootConfigOf(
    workloadOf(taskSet),
    options,
    loadContextOf(options, new Sources(".")),
  );
  const { result } = runJudged(config, {});
  expect(result.failures.filter(({ kind }) => kind === "panic")).toEqual([]);
  return result;
}
