// A summary as curves: one for each combination of the axes that vary, apart from the x axis.
import { plural, printable } from "../../base/text.ts";
import { type Axis, allPoints, type Cells, indexOfPoint, pointAt, pointCount } from "./grid.ts";
import type { Summary } from "./summary.ts";
import type { Sweep } from "./sweep.ts";

const MAX_CURVES_IN_PANEL = 6;
const MAX_PANELS = 24;
const MAX_CURVES_OF_ONE_AXIS = 24;

export interface Curve {
  /** A word or two for each axis that tells it from the others in its panel. */
  readonly labels: readonly string[];
  /** By x, then by measure. */
  readonly means: readonly (readonly (number | null)[])[];
}

export interface Panel {
  readonly title: string;
  /** Every panel has curves with the same labels. */
  readonly curves: readonly Curve[];
}

export interface Chart {
  readonly x: Axis;
  readonly panels: readonly Panel[];
  /** Those that there was no room for. */
  readonly hiddenCurves: number;
}

/** Such as "utilisation per CPU" or "context switch (ms)". */
export function nameOf(column: string): string {
  return printable(column)
    .replace(/_ms$/, " (ms)")
    .replaceAll("_", " ")
    .replace(/\bcpu(?=s?\b)/, "CPU");
}

/** A word speaks for itself; a number needs its axis's name. */
function labelsOf(point: Cells): string[] {
  return Object.entries(point).map(([column, value]) => {
    if (typeof value === "string") {
      return printable(["periods", "deadlines"].includes(column) ? `${value} ${column}` : value);
    }
    if (column === "tasks_per_cpu") return `${plural(value, "task")} per CPU`;
    if (column === "cpus") return plural(value, "CPU");
    if (column === "tasks") return plural(value, "task");
    if (column.endsWith("_ms")) return `${nameOf(column.slice(0, -3))} ${value} ms`;
    return `${nameOf(column)} ${value}`;
  });
}

/** The fastest axes share a panel, while they fit. The others make panels. */
function splitAxes(varying: readonly Axis[]): [ofPanels: Axis[], ofCurves: Axis[]] {
  let split = Math.max(varying.length - 1, 0);
  while (split > 0 && pointCount(varying.slice(split - 1)) <= MAX_CURVES_IN_PANEL) split--;
  return [varying.slice(0, split), varying.slice(split)];
}

export function chartOf({ grid: { axes }, xColumn }: Sweep, summary: Summary): Chart {
  const xAxis = axes.find(({ column }) => column === xColumn) as Axis;
  const isNumeric = xAxis.values.every((value) => typeof value === "number");
  const values = isNumeric ? xAxis.values.toSorted((a, b) => Number(a) - Number(b)) : xAxis.values;
  const varying = axes.filter((axis) => axis !== xAxis && axis.values.length > 1);
  const [panelAxes, curveAxes] = splitAxes(varying);
  const curves = allPoints(curveAxes).slice(0, MAX_CURVES_OF_ONE_AXIS);
  const constants = pointAt(axes, 0);
  const panelOf = (panel: Cells): Panel => ({
    title: labelsOf(panel).join(", "),
    curves: curves.map((curve) => ({
      labels: labelsOf(curve),
      means: values.map((x) =>
        summary.meansAt(indexOfPoint(axes, { ...constants, ...panel, ...curve, [xColumn]: x })),
      ),
    })),
  });
  const panels = allPoints(panelAxes).slice(0, MAX_PANELS).map(panelOf);
  const hiddenCurves = pointCount(varying) - panels.length * curves.length;
  return { x: { column: xColumn, values }, panels, hiddenCurves };
}

/** What all the curves have in common, such as "4 CPUs, 12 tasks, harmonic". */
export function describeConstants({ grid, xColumn }: Sweep): string {
  const constants = grid.axes.filter(
    ({ column, values }) => column !== xColumn && values.length === 1 && values[0] !== 0,
  );
  return labelsOf(pointAt(constants, 0)).join(", ");
}
