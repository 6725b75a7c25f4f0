// The API's options by name. A misspelt one would quietly do nothing, so it is refused.
import { InputError } from "../base/errors.ts";
import type { MachineOptions } from "../run/options.ts";
import type { OutputOptions } from "../trace/outputs.ts";

/** A record, so that the compiler notices a name that is left out. */
export type OptionNames<Options> = Record<keyof Options, true>;

export const MACHINE_OPTIONS: OptionNames<Omit<MachineOptions, "engine">> = {
  cpus: true,
  duration: true,
  seed: true,
  sysctls: true,
  modules: true,
  speeds: true,
  isolated: true,
};

export const OUTPUT_OPTIONS: OptionNames<OutputOptions> = {
  traces: true,
  traceFilter: true,
  jobs: true,
};

export function checkOptionNames<Options extends object>(
  call: string,
  options: Options,
  names: OptionNames<NoInfer<Options>>,
): void {
  const unknown = Object.keys(options).find((name) => !Object.hasOwn(names, name));
  if (unknown === undefined) return;
  throw new InputError(
    `${call} has no option ${JSON.stringify(unknown)}; it takes ${Object.keys(names).sort().join(", ")}`,
  );
}
