import type { Operation } from "../call.ts";
import { listTasks, taskInfo } from "../lib/system.ts";

/** What `-a` means to chrt and taskset: the ids of all threads of a process. */
export function* threadsOf(pid: number): Operation<number[]> {
  const process = yield* taskInfo(pid);
  if (!process) return [pid];
  return (yield* listTasks()).filter(({ tgid }) => tgid === process.tgid).map((task) => task.pid);
}
