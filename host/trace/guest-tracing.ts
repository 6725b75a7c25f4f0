// The host's half of the guest's trace-cmd and kernelshark. Paths start from the working directory.
import { extname, resolve } from "node:path";
import { OutputFile } from "../base/files.ts";
import type { Observer } from "../run/observer.ts";
import type { Session } from "../run/session.ts";
import { viewTraces } from "../viewer/picture.ts";
import { EVENT_KINDS } from "./events.ts";
import { selectKinds, type TraceFilter } from "./filter.ts";
import { DatReader } from "./formats/dat-reader.ts";
import { DatWriter } from "./formats/dat-writer.ts";
import { type ReportStyle, reportLine } from "./formats/report-text.ts";
import { Tracer } from "./tracer.ts";

const REPORT_LINES_AT_ONCE = 200;

/** What one guest command has open, by the pid of that command. */
const recordings = new WeakMap<Session, Map<number, (nowNs?: number) => number[][]>>();
const reports = new WeakMap<Session, Map<number, () => string>>();

function tableOf<Item>(
  tables: WeakMap<Session, Map<number, Item>>,
  session: Session,
): Map<number, Item> {
  const table = tables.get(session) ?? new Map();
  tables.set(session, table);
  return table;
}

interface RecordingRequest {
  readonly pid: number;
  readonly path: string;
  readonly filter: TraceFilter;
  readonly nowNs: number;
}

/** If the command is killed or the run ends first, the file has what was recorded until then. */
export function startRecording(
  session: Session,
  { pid, path, filter, nowNs }: RecordingRequest,
): void {
  selectKinds(filter);
  const file = new OutputFile(resolve(session.sources.cwd, path));
  const writer = new DatWriter(file, session.config.cpus);
  const tracer = new Tracer(session, writer, filter, nowNs);
  const stop = (durationNs?: number): number[][] => {
    tableOf(recordings, session).delete(pid);
    session.unobserve(tracer);
    session.unobserve(exitWatcher);
    try {
      if (durationNs !== undefined) tracer.finish({ durationNs });
    } finally {
      tracer.dispose();
    }
    return writer.sections;
  };
  const exitWatcher: Observer = {
    onNote(note, { timeNs }) {
      if (note.kind === "stats" && note.stats.pid === pid && note.stats.exitStatus !== null)
        stop(timeNs);
    },
  };
  tableOf(recordings, session).set(pid, stop);
  session.observe(tracer);
  session.observe(exitWatcher);
}

/** Returns the offset and the size of each CPU's data. Without `nowNs`, no file is written. */
export function stopRecording(
  session: Session,
  { pid, nowNs }: { readonly pid: number; readonly nowNs?: number },
): number[][] {
  return tableOf(recordings, session).get(pid)?.(nowNs) ?? [];
}

export function listTraceEvents(): string[] {
  return EVENT_KINDS.map(({ system, name }) => `${system}:${name}`);
}

/** Returns the report's first line. */
export function openReport(
  session: Session,
  request: ReportStyle & { readonly pid: number; readonly path: string; readonly cpus?: number[] },
): string {
  const reader = new DatReader(resolve(session.sources.cwd, request.path));
  session.observe({ dispose: () => reader.close() });
  tableOf(reports, session).set(request.pid, () => {
    const lines: string[] = [];
    while (lines.length < REPORT_LINES_AT_ONCE) {
      const event = reader.next();
      if (!event) break;
      if (request.cpus?.includes(event.cpu) ?? true) lines.push(reportLine(event, request));
    }
    if (lines.length === 0) reader.close();
    return lines.join("\n");
  });
  return `cpus=${reader.extent.cpus}`;
}

/** Returns some more lines, or "" at the end. */
export function continueReport(session: Session, pid: number): string {
  return tableOf(reports, session).get(pid)?.() ?? "";
}

/** Writes the viewer's page beside the first trace, and returns its path. */
export function drawRecording(session: Session, files: string[]): string {
  const paths = files.map((file) => resolve(session.sources.cwd, file));
  const output = `${paths[0].slice(0, paths[0].length - extname(paths[0]).length)}.html`;
  viewTraces(paths, output, {});
  return output;
}
