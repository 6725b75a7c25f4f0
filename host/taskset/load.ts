import { Policy } from "../../kernel/abi/sched.ts";
import { parseDuration } from "../duration.ts";
import type { LoadContext, Workload } from "../workload.ts";

/** A task set as users write it. */
export interface TaskSetInput {
  readonly cpus?: number;
  readonly duration?: string | number;
  readonly tasks: readonly {
    name?: string;
    C: number | string;
    T: number | string;
    cpus?: number[];
    policy?: string;
  }[];
}

export function isDataFile(path: string): boolean {
  return path.endsWith(".json");
}

export async function loadDataWorkload(file: string, context: LoadContext): Promise<Workload> {
  return taskSetWorkload(JSON.parse(context.sources.readText(file)), context);
}

export async function taskSetWorkload(
  input: TaskSetInput,
  _context: LoadContext,
): Promise<Workload> {
  const periods = input.tasks.map(({ T }) => parseDuration(T, "T")).sort((a, b) => a - b);
  const processes = input.tasks.map(({ name = "task", C, T, cpus, policy }) => {
    const [demandNs, periodNs] = [parseDuration(C, "C"), parseDuration(T, "T")];
    const attr =
      policy === "deadline"
        ? { policy: Policy.SCHED_DEADLINE, runtimeNs: demandNs, deadlineNs: periodNs }
        : {
            policy: Policy.SCHED_FIFO,
            priority:
              99 - Math.floor((periods.indexOf(periodNs) * 99) / Math.max(99, periods.length)),
          };
    const data = { attr, demandNs, periodNs, deadlineNs: periodNs, offsetNs: 0 };
    return { name, cpus, image: { program: "taskSetTask", argv: [name], data } };
  });
  return {
    processes,
    hasSetUp: true,
    cpus: input.cpus,
    limitNs: parseDuration(input.duration ?? "10s", "duration"),
  };
}
