// What workers may ask of the host; see kernel/abi/host.ts.
import type { Sources } from "./guest/sources.ts";
import type { Session } from "./session.ts";
import { shellServices } from "./shell/services.ts";
import { traceServices } from "./trace/services.ts";

export interface ServiceContext {
  readonly sources: Sources;
  /** Absent in a campaign, whose machines keep their logs to themselves. */
  readonly session?: Session;
}

export type Service = (argument: never, context: ServiceContext) => unknown;
export type Services = Readonly<Record<string, Service>>;

export const standardServices: Services = {
  findProgram: (command: string, { sources }) => sources.findProgram(command),
  compile: (path: string, { sources }) => sources.compile(path),
  resolveImport: ([specifier, importer]: [string, string], { sources }) =>
    sources.resolveImport(specifier, importer),
  describeSite: (site: number, { sources }) => sources.describeSite(site),
  ...shellServices,
  ...traceServices,
};
