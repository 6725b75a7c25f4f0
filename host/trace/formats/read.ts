// Reads saved traces into a picture.
import { closeSync, openSync, readSync } from "node:fs";
import { basename, extname } from "node:path";
import { StringDecoder } from "node:string_decoder";
import { InputError, onFile } from "../../base/errors.ts";
import { type EventSink, shiftJobTimes } from "../events.ts";
import { narrowSchedule, type TraceFilter } from "../filter.ts";
import type { Picture } from "../schedule.ts";
import { Tracker } from "../tracker.ts";
import { MAGIC } from "./dat-format.ts";
import { DatReader } from "./dat-reader.ts";
import { readTextTrace } from "./text-reader.ts";

const READ_BYTES = 2 ** 20;
const MAX_LINE_LENGTH = 2 ** 16;

/** The chunk is reused. */
function* readChunks(path: string): Generator<Buffer, void> {
  const descriptor = onFile("read", path, () => openSync(path, "r"));
  const buffer = Buffer.alloc(READ_BYTES);
  try {
    for (;;) {
      const count = onFile("read", path, () => readSync(descriptor, buffer));
      if (count === 0) return;
      yield buffer.subarray(0, count);
    }
  } finally {
    closeSync(descriptor);
  }
}

function* readLines(path: string, first: Buffer, rest: Iterator<Buffer>): Generator<string> {
  // Windows PowerShell redirects output as UTF-16.
  const decoder = new StringDecoder(first[0] === 0xff && first[1] === 0xfe ? "utf16le" : "utf8");
  let text = decoder.write(first).replace(/^\ufeff/, "");
  for (;;) {
    const lines = text.split("\n");
    const { value: chunk, done } = rest.next();
    const unfinished = done ? "" : (lines.pop() ?? "");
    yield* lines;
    if (done) return;
    if (unfinished.length > MAX_LINE_LENGTH) {
      throw new InputError(`${path} is not a text trace: it has a line of over 64 KiB`);
    }
    text = unfinished + decoder.write(chunk);
  }
}

/** `startsAtZero` moves a recording that began during a run, to line it up with others. */
function readDat(path: string, startsAtZero: boolean, open: (startNs: number) => EventSink): void {
  const reader = new DatReader(path);
  const { cpus, startNs, endNs } = reader.extent;
  const originNs = startsAtZero ? startNs : 0;
  try {
    const sink = open(startNs - originNs);
    for (let event = reader.next(); event; event = reader.next()) {
      event.timeNs -= originNs;
      shiftJobTimes(event, originNs);
      sink.onEvent(event);
    }
    sink.finish({ cpus, startNs: startNs - originNs, endNs: endNs - originNs });
  } finally {
    reader.close();
  }
}

/** The file's name without its extension, unless that does not tell it from the others. */
function titleOf(path: string, paths: readonly string[]): string {
  const stem = (file: string): string => basename(file, extname(file));
  return paths.some((other) => other !== path && stem(other) === stem(path)) ? path : stem(path);
}

export interface ReadOptions extends TraceFilter {
  /** For the files, in order. */
  readonly titles?: readonly string[];
}

export function readTraces(paths: readonly string[], picture: Picture, options: ReadOptions): void {
  for (const [index, path] of paths.entries()) {
    const title = options.titles?.[index] ?? titleOf(path, paths);
    let traces = 0;
    const open = (startNs: number): EventSink => {
      const sink = picture.add(++traces === 1 ? title : `${title} (${traces})`);
      return new Tracker(narrowSchedule(sink, options), startNs);
    };
    const chunks = readChunks(path);
    try {
      const first = chunks.next().value ?? Buffer.alloc(0);
      if (first.toString("latin1", 0, MAGIC.length) === MAGIC)
        readDat(path, paths.length > 1, open);
      else readTextTrace(path, readLines(path, first, chunks), () => open(0));
    } finally {
      chunks.return();
    }
    if (traces === 0) {
      throw new InputError(
        `${path} has no scheduling events; give the text of "rtemu run --trace x.txt", of "trace-cmd report" or of /sys/kernel/tracing/trace, with sched_switch recorded`,
      );
    }
  }
  picture.finish();
}
