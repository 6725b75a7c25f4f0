// The file of `--jobs`: a row for each finished job.
import { stringify } from "csv-stringify/sync";
import { Event } from "../../../kernel/interface/events.ts";
import { toMs } from "../../base/duration.ts";
import type { OutputFile } from "../../base/files.ts";
import type { Observer } from "../../run/observer.ts";

const HEADER = "task,job,release_ms,start_ms,finish_ms,deadline_ms,cpu\n";

export function jobsFile(file: OutputFile): Observer {
  const tasks = new Map<number, { cell: string; jobs: number }>();
  file.write(HEADER);
  return {
    events: [Event.JobFinish],
    onNote(note) {
      if (note.kind !== "task") return;
      const cell = stringify([[note.name]], { eof: false, escape_formulas: true });
      tasks.set(note.pid, { cell, jobs: tasks.get(note.pid)?.jobs ?? 0 });
    },
    onRecord({ a: pid, b: releaseNs, c: startNs, d: deadlineNs, timeNs, cpu }) {
      const task = tasks.get(pid);
      if (!task) return;
      const times = `${toMs(releaseNs)},${toMs(startNs)},${toMs(timeNs)}`;
      const deadline = deadlineNs === Infinity ? "" : toMs(deadlineNs);
      file.write(`${task.cell},${task.jobs++},${times},${deadline},${cpu}\n`);
    },
    finish: () => file.commit(),
    dispose: () => file.discard(),
  };
}
