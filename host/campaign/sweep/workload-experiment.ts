// A sweep over a user's workload: a program, a script, a task set or an rt-app file.
import { resolve } from "node:path";
import { InputError } from "../../base/errors.ts";
import { PROGRAM_EXTENSION, type Sources } from "../../load/program/sources.ts";
import { bootConfigOf, loadContextOf, loadWorkload } from "../../load/workload.ts";
import type { MachineOptions } from "../../run/options.ts";
import type { Complain, WorkloadSweepInput } from "./schema.ts";
import {
  type Axis,
  axesOf,
  type Cells,
  checkedGrid,
  type Experiment,
  machineAxesOf,
  overheadsAt,
  parametersOf,
  sysctlsAt,
  type WorkloadSpec,
} from "./sweep.ts";

const COUNTS = ["duration_ms", "jobs", "misses", "preemptions", "migrations", "max_response_ms"];
const RESULT_COLUMNS = ["ok", "end", ...COUNTS, "output", "failure"];
const PLOTTED_COLUMNS = ["ok", ...COUNTS, "output"];
const OWN_COLUMNS = ["row", "seed", "workload", "cpus", ...RESULT_COLUMNS, "sweep"];
const OVERHEAD_COLUMN = /^(context_switch|interrupt|ipi|migration)_ms$/;
const PLACEHOLDER = /\{([A-Za-z]\w*)\}/g;

function argumentTemplates(input: WorkloadSweepInput, complain: Complain): string[] {
  const names = Object.keys(input.parameters);
  const templates = input.args ?? names.map((name) => `{${name}}`);
  const used = templates.flatMap((text) => [...text.matchAll(PLACEHOLDER)].map(([, name]) => name));
  const known = [...names, "seed", ...(input.cpus ? ["cpus"] : [])];
  for (const name of used.filter((name) => !known.includes(name))) {
    complain(["args"], `there is no parameter {${name}}; there are ${known.join(", ")}`);
  }
  for (const name of names) {
    if (OWN_COLUMNS.includes(name) || OVERHEAD_COLUMN.test(name)) {
      complain(["parameters", name], "the results have a column of this name; choose another");
    }
    if (!used.includes(name)) complain(["parameters", name], `put {${name}} somewhere in args`);
  }
  return templates;
}

function plotOf(
  { plot }: WorkloadSweepInput,
  axes: readonly Axis[],
  complain: Complain,
): Pick<Experiment, "xColumn" | "measures" | "yLabel"> {
  const longest = axes.reduce((one, other) =>
    other.values.length > one.values.length ? other : one,
  );
  const { x = longest.column, y = "ok" } = plot;
  const columns = axes.map(({ column }) => column);
  if (!columns.includes(x)) complain(["plot", "x"], `choose one of ${columns.join(", ")}`);
  if (!PLOTTED_COLUMNS.includes(y)) {
    complain(["plot", "y"], `choose one of ${PLOTTED_COLUMNS.join(", ")}`);
  }
  const yLabel = y === "ok" ? "runs without a miss or a failure" : `mean ${y}`;
  return { xColumn: x, measures: [{ column: y, isShare: y === "ok" }], yLabel };
}

/** The texts of these files, of their imports, and of the files that the scripts' words name. */
async function textsOf(files: readonly string[], sources: Sources): Promise<string[]> {
  const paths = new Set(files.map((file) => resolve(sources.cwd, file)));
  for (const path of paths) {
    // A script may mention a broken program without running it.
    if (PROGRAM_EXTENSION.test(path)) await sources.check(path).catch(() => {});
    else if (path.endsWith(".sh")) {
      for (const word of sources.readText(path).match(/[^\s"';&|()<>=]+/g) ?? []) {
        paths.add(sources.findProgram(word) ?? path);
      }
    }
  }
  return [...new Set([...paths, ...sources.paths])].map((path) => sources.readText(path));
}

export async function workloadExperiment(
  input: WorkloadSweepInput,
  sources: Sources,
  complain: Complain,
): Promise<Experiment> {
  const { workload: files, cpus, duration, modules = [] } = input;
  const templates = argumentTemplates(input, complain);
  const axes = [
    ...axesOf({ workload: files, cpus }),
    ...machineAxesOf(input),
    ...axesOf(input.parameters),
  ];
  const grid = checkedGrid(axes, input.seeds, complain);
  const load: Experiment["load"] = async (parameters: Cells) => {
    const options: MachineOptions = {
      engine: "inline",
      seed: Number(parameters.seed),
      cpus: parameters.cpus as number | undefined,
      sysctls: { ...sysctlsAt(input, parameters), ...overheadsAt(parameters) },
      duration,
      modules,
    };
    const args = templates.map((text) =>
      text.replace(PLACEHOLDER, (_, name) => `${parameters[name]}`),
    );
    const context = loadContextOf(options, sources, args);
    return { workload: await loadWorkload(String(parameters.workload), context), context, options };
  };
  const specOf = async (parameters: Cells): Promise<WorkloadSpec> => {
    const { workload, options, context } = await load(parameters);
    const criteria = { stallsOnlyWarn: workload.stallsOnlyWarn };
    return { config: await bootConfigOf(workload, options, context), criteria };
  };
  // A mistake in a file shows before the first run.
  const firstRow = parametersOf(grid, 1);
  for (const [index, workload] of files.entries()) {
    for (const count of cpus ?? [undefined]) {
      await specOf({ ...firstRow, workload, ...(count && { cpus: count }) }).catch((error) => {
        throw error instanceof InputError ? complain(["workload", index], error.message) : error;
      });
    }
  }
  const words = [...templates, ...Object.values(input.parameters).flat()];
  const named = words.flatMap((word) => sources.findProgram(String(word)) ?? []);
  const texts = await textsOf([...files, ...modules, ...named], sources);
  return {
    grid,
    settings: { templates, duration, modules, texts },
    task: "sweepWorkload",
    specOf,
    load,
    warnings: (await load(firstRow)).workload.warnings,
    resultColumns: RESULT_COLUMNS,
    ...plotOf(input, axes, complain),
  };
}
