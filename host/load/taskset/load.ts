// Loading a task set, with only the library that its format needs.
import { extname } from "node:path";
import type { LoadContext, Workload } from "../workload.ts";
import { type Draft, draftOf, fail, type Path } from "./draft.ts";
import type { TaskSetInput } from "./input.ts";
import type { Prioritized } from "./model.ts";
import { workloadOf } from "./workload.ts";

export type { TaskSetInput };

const MAX_TEXT_UNITS = 4 * 2 ** 20;
const WORKBOOK = /^(PK\p{Cc}|ÐÏ\p{Cc}à)/u;

type Reader = (text: string, file: string) => Promise<Draft>;

const yaml: Reader = async (...args) =>
  draftOf((await import("./formats/yaml.ts")).parseYaml(...args));
const table: Reader = async (...args) => (await import("./formats/table.ts")).readTable(...args);

const READERS: Readonly<Record<string, Reader>> = {
  ".json": async (...args) => draftOf((await import("./formats/json.ts")).parseJson(...args)),
  ".yaml": yaml,
  ".yml": yaml,
  ".csv": table,
  ".tsv": table,
  ".xml": async (...args) => (await import("./formats/simso.ts")).readSimso(...args),
};

function extensionOf(path: string): string {
  return extname(path).toLowerCase();
}

export function isDataFile(path: string): boolean {
  return Object.hasOwn(READERS, extensionOf(path));
}

export async function isRtAppFile(text: string, file: string): Promise<boolean> {
  return extensionOf(file) === ".json" && (await import("./formats/json.ts")).isRtApp(text);
}

async function resolve(draft: Draft, context: LoadContext): Promise<Prioritized> {
  return (await import("./resolve.ts")).resolveDraft(draft, context);
}

/** `file` must be a data file, and not rt-app's. */
export async function readTaskSet(
  text: string,
  file: string,
  context: LoadContext,
): Promise<Prioritized> {
  if (text.trim() === "")
    fail(file, "the file is empty; a task set needs tasks, each with its C and T");
  if (WORKBOOK.test(text)) fail(file, "this is a workbook or an archive; save the sheet as CSV");
  if (text.includes("\0"))
    fail(file, "this is not text in an encoding that rtemu reads; save it as UTF-8");
  if (text.length > MAX_TEXT_UNITS) fail(file, "a task set may take 4 MiB at most");
  return resolve(await READERS[extensionOf(file)](text, file), context);
}

function toWorkload({ taskSet, warnings }: Prioritized): Workload {
  return { ...workloadOf(taskSet), warnings };
}

/** A task set, or an rt-app workload. */
export async function loadDataWorkload(file: string, context: LoadContext): Promise<Workload> {
  const text = context.sources.readText(file);
  if (!(await isRtAppFile(text, file))) return toWorkload(await readTaskSet(text, file, context));
  return (await import("../rt-app/load.ts")).loadRtApp(text, file, context);
}

export async function taskSetWorkload(
  input: TaskSetInput,
  context: LoadContext,
): Promise<Workload> {
  const placeOf = ([list, index]: Path): string =>
    index === undefined ? "task set" : `${list}[${index}]`;
  return toWorkload(await resolve(draftOf({ data: input, placeOf }), context));
}
