// What workers may ask of the host; see kernel/abi/host.ts.

import type { Session } from "../run/session.ts";
import { traceServices } from "../trace/services.ts";
import type { CompiledFile, Sources } from "./program/sources.ts";
import { shellServices } from "./script/services.ts";

export interface ServiceContext {
  readonly sources: Sources;
  /** Absent in a campaign, whose machines keep their logs to themselves. */
  readonly session?: Session;
}

export type Service = (argument: never, context: ServiceContext) => unknown;
export type Services = Readonly<Record<string, Service>>;

const versions = new WeakMap<Sources, Map<string, Promise<CompiledFile>>>();

/** Remembers the file as it was when this version of it was first asked for. */
function compileVersion(
  [path, version]: [string, number],
  { sources }: ServiceContext,
): Promise<CompiledFile> {
  const known = versions.get(sources) ?? new Map();
  const key = `${version} ${path}`;
  versions.set(sources, known);
  if (!known.has(key)) known.set(key, sources.compile(path));
  return known.get(key);
}

export const standardServices: Services = {
  findProgram: (command: string, { sources }) => sources.findProgram(command),
  compile: (path: string, { sources }) => sources.compile(path),
  compileVersion,
  resolveImport: ([specifier, importer]: [string, string], { sources }) =>
    sources.resolveImport(specifier, importer),
  describeSite: (site: number, { sources }) => sources.describeSite(site),
  ...shellServices,
  ...traceServices,
};
