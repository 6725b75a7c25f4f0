// The axes that set sysctls: overheads, by their short names, and any other by its own.
import type { Axis, Cells } from "./grid.ts";
import type { SweepInput } from "./schema.ts";

const OVERHEAD_NAMES = {
  contextSwitch: "context_switch",
  interrupt: "interrupt",
  ipi: "ipi",
  migration: "migration",
};

export function msToNs(valueMs: unknown): number {
  return Math.round(Number(valueMs) * 1e6);
}

/** Leaves out the columns that have no values. */
export function axesOf(columns: Readonly<Record<string, Axis["values"] | undefined>>): Axis[] {
  return Object.entries(columns).flatMap(([column, values]) => (values ? { column, values } : []));
}

export function machineAxesOf({ overheads, sysctl }: SweepInput): Axis[] {
  const costs = Object.entries(OVERHEAD_NAMES).map(([key, name]) => [
    `${name}_ms`,
    overheads[key as keyof typeof overheads],
  ]);
  return axesOf({ ...sysctl, ...Object.fromEntries(costs) });
}

/** As sysctls. */
export function overheadsAt(parameters: Cells): Record<string, number> {
  const given = Object.values(OVERHEAD_NAMES).filter((name) => `${name}_ms` in parameters);
  return Object.fromEntries(
    given.map((name) => [`overhead.${name}_ns`, msToNs(parameters[`${name}_ms`])]),
  );
}

export function sysctlsAt({ sysctl }: SweepInput, parameters: Cells): Record<string, number> {
  return Object.fromEntries(Object.keys(sysctl).map((name) => [name, Number(parameters[name])]));
}
