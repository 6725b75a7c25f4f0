// The files that a run writes.
import { basename, extname, resolve } from "node:path";
import { InputError } from "../base/errors.ts";
import { type FileUses, OutputFile } from "../base/files.ts";
import type { Sources } from "../load/program/sources.ts";
import type { Session } from "../run/session.ts";
import type { EventSink } from "../trace/events.ts";
import type { TraceFilter } from "../trace/filter.ts";

export interface OutputOptions {
  /** Files to trace into, each in the format of its extension. */
  readonly traces?: readonly string[];
  /** Restricts what they hold. */
  readonly traceFilter?: TraceFilter;
  /** A CSV file for the finished jobs. */
  readonly jobs?: string;
}

const FORMATS = [".txt", ".dat", ".json", ".html", ".svg"];

async function openEventFile(file: OutputFile, format: string, cpus: number): Promise<EventSink> {
  if (format === ".dat")
    return new (await import("../trace/formats/dat-writer.ts")).DatWriter(file, cpus);
  return new (await import("../trace/formats/text-writer.ts")).TextWriter(file, cpus);
}

async function openPictureFile(file: OutputFile, filter: TraceFilter): Promise<EventSink> {
  const { openPicture } = await import("../viewer/picture.ts");
  const { narrowSchedule } = await import("../trace/filter.ts");
  const { Tracker } = await import("../trace/tracker.ts");
  const picture = openPicture(file);
  const sink = picture.add(basename(file.path, extname(file.path)));
  const finish: typeof sink.finish = (summary) => {
    sink.finish(summary);
    picture.finish();
  };
  return new Tracker(narrowSchedule({ ...sink, finish }, filter), 0);
}

async function attachTrace(
  session: Session,
  path: string,
  uses: FileUses,
  filter: TraceFilter,
): Promise<void> {
  const format = extname(path).toLowerCase();
  if (!FORMATS.includes(format)) {
    throw new InputError(`cannot trace to ${path}: end its name with one of ${FORMATS.join(", ")}`);
  }
  const { Tracer } = await import("../trace/tracer.ts");
  const file = new OutputFile(path, uses);
  session.observe({ dispose: () => file.discard() });
  const hasEvents = format === ".txt" || format === ".dat";
  const sink = await (hasEvents
    ? openEventFile(file, format, session.config.cpus)
    : openPictureFile(file, filter));
  session.observe(new Tracer(session, sink, hasEvents ? filter : { events: filter.events }));
}

function checkFilter(session: Session, filter: TraceFilter): void {
  const { cpus } = session.config;
  const absentCpu = filter.cpus?.find((cpu) => cpu >= cpus);
  if (absentCpu !== undefined) {
    throw new InputError(`cannot trace CPU ${absentCpu}: the machine has CPUs 0 to ${cpus - 1}`);
  }
}

/** Opens every file now, so that a bad path shows before the run. */
export async function attachOutputs(
  session: Session,
  sources: Sources,
  { traces = [], traceFilter = {}, jobs }: OutputOptions,
): Promise<void> {
  const absolute = (path: string): string => resolve(sources.cwd, path);
  if (traces.length === 0 && Object.values(traceFilter).some(Boolean)) {
    throw new InputError("a trace filter needs a trace; add one, like --trace run.txt");
  }
  checkFilter(session, traceFilter);
  if (traces.length === 0 && jobs === undefined) return;
  await (await import("../load/inputs.ts")).findInputs(sources);
  for (const path of traces) await attachTrace(session, absolute(path), sources.uses, traceFilter);
  if (jobs === undefined) return;
  const { jobsFile } = await import("../trace/formats/jobs-file.ts");
  session.observe(jobsFile(new OutputFile(absolute(jobs), sources.uses)));
}
