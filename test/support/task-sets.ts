import fc from "fast-check";
import { decodeText } from "../../host/base/files.ts";
import { Sources } from "../../host/load/program/sources.ts";
import { readTaskSet, type TaskSetInput } from "../../host/load/taskset/load.ts";
import { loadContextOf } from "../../host/load/workload.ts";
import type { MachineOptions } from "../../host/run/options.ts";

/** Reads a file's content as `rtemu run` would, and gives the task set and the warnings. */
export function read(file: string, content: string | Uint8Array, options: MachineOptions = {}) {
  const text = decodeText(Buffer.from(content)).replace(/\r\n?/g, "\n");
  return readTaskSet(text, file, loadContextOf(options, new Sources(".")));
}

export async function resolved(input: TaskSetInput) {
  return (await read("set.json", JSON.stringify(input))).taskSet;
}

export function crowd(count: number, cpu: number, task: object) {
  return Array.from({ length: count }, () => ({ ...task, cpus: [cpu] }));
}

/** Sets in which each CPU has one of `counts` pinned tasks, which all wake at the same instants. */
export function crowdedSets(counts: number[]) {
  const cpu = fc.record({
    count: fc.constantFrom(...counts),
    T: fc.constantFrom(1, 2, 7),
    policy: fc.constantFrom("fifo", "rr", "other", "deadline"),
  });
  const cpus = fc.array(cpu, { minLength: 2, maxLength: 4 });
  return fc.tuple(cpus, fc.constantFrom(0, 50)).map(([cpus, latencyNs]) => ({
    cpus: cpus.length,
    duration: "15ms",
    sysctls: { "overhead.timer_latency_ns": latencyNs },
    tasks: cpus.flatMap(({ count, T, policy }, index) =>
      policy === "deadline"
        ? crowd(Math.min(count, 1023), index, { policy, C: "2us", T: 7, demand: "1us-3us" })
        : crowd(count, index, {
            policy,
            C: "300ns",
            T,
            ...(policy !== "other" && { priority: 1 }),
          }),
    ),
  }));
}
