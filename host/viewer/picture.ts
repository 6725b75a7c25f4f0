// The files that show schedules, by extension.
import { extname, resolve } from "node:path";
import { InputError } from "../base/errors.ts";
import { OutputFile } from "../base/files.ts";
import { perfettoPicture } from "../trace/formats/perfetto.ts";
import { type ReadOptions, readTraces } from "../trace/formats/read.ts";
import type { Picture } from "../trace/schedule.ts";
import { htmlPicture } from "./html.ts";
import { svgPicture, type TimeRange } from "./svg.ts";

/** `range` is for a chart, which cannot be zoomed. */
export function openPicture(file: OutputFile, range: TimeRange = {}): Picture {
  const format = extname(file.path).toLowerCase();
  if (format === ".svg") return svgPicture(file, range);
  if (range.fromNs !== undefined || range.toNs !== undefined) {
    throw new InputError("--from and --to are for an .svg; the other formats can be zoomed");
  }
  if (format === ".html") return htmlPicture(file);
  if (format === ".json") return perfettoPicture(file);
  throw new InputError(`cannot draw into ${file.path}: end its name with .html, .svg or .json`);
}

export function viewTraces(
  paths: readonly string[],
  outputPath: string,
  options: ReadOptions & TimeRange,
): void {
  if (paths.some((path) => resolve(path) === resolve(outputPath))) {
    throw new InputError(`${outputPath} is an input too; choose another name for the output`);
  }
  const file = new OutputFile(outputPath);
  try {
    readTraces(paths, openPicture(file, options), options);
  } finally {
    file.discard();
  }
}
