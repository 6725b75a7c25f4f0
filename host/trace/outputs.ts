// The files that a run writes.
import { OutputFile } from "../files.ts";
import type { Session } from "../session.ts";
import type { TraceFilter } from "./filter.ts";
import { TextWriter } from "./text-writer.ts";
import { Tracer } from "./tracer.ts";

export interface OutputOptions {
  /** Files to trace into, each in the format of its extension. */
  readonly traces?: readonly string[];
  /** Restricts what they hold. */
  readonly traceFilter?: TraceFilter;
  /** A CSV file for the finished jobs. */
  readonly jobs?: string;
}

export async function attachOutputs(session: Session, options: OutputOptions): Promise<void> {
  for (const path of options.traces ?? []) {
    const file = new OutputFile(path);
    session.observe({ recordMask: 0, dispose: () => file.discard() });
    session.observe(
      new Tracer(session, new TextWriter(file, session.config.cpus), options.traceFilter),
    );
  }
  if (options.jobs !== undefined) {
    session.observe((await import("./jobs-file.ts")).jobsFile(options.jobs));
  }
}
