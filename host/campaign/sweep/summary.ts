// The means over the seeds for each point of the grid, as curves and as a table.

import { formatTable, plural, printable } from "../../base/text.ts";
import {
  type Axis,
  allPoints,
  type Cells,
  indexOfPoint,
  isUnsettled,
  pointAt,
  pointCount,
  type Sweep,
} from "./sweep.ts";

const MAX_FAILURES_KEPT = 5;

export class Summary {
  rows = 0;
  failedRows = 0;
  /** Those of the failed rows that resuming runs again. */
  unsettledRows = 0;
  /** The first few. */
  readonly failures: { readonly row: number; readonly message: string }[] = [];
  readonly #sweep: Sweep;
  readonly #runs: Float64Array;
  /** By measure, then by point. A cell that is not a number is in neither. */
  readonly #sums: Float64Array[];
  readonly #counts: Float64Array[];

  constructor(sweep: Sweep) {
    const byPoint = (): Float64Array => new Float64Array(pointCount(sweep.grid.axes));
    this.#sweep = sweep;
    this.#runs = byPoint();
    this.#sums = sweep.measures.map(byPoint);
    this.#counts = sweep.measures.map(byPoint);
  }

  add(row: number, cells: Cells): void {
    const point = (row - 1) % this.#runs.length;
    this.rows++;
    this.#runs[point]++;
    this.#sweep.measures.forEach(({ column }, measure) => {
      const value = Number(cells[column]);
      if (cells[column] === "" || !Number.isFinite(value)) return;
      this.#sums[measure][point] += value;
      this.#counts[measure][point]++;
    });
    if (isUnsettled(cells)) this.unsettledRows++;
    if (cells.failure !== "" && this.failedRows++ < MAX_FAILURES_KEPT) {
      this.failures.push({ row, message: String(cells.failure) });
    }
  }

  /** Only a sweep that has all its rows can pass. */
  verdict(plannedRows: number): "pass" | "fail" | "interrupted" | "empty" {
    if (this.failedRows > 0) return "fail";
    if (this.rows < plannedRows) return "interrupted";
    return this.rows > 0 ? "pass" : "empty";
  }

  runsAt(point: number): number {
    return this.#runs[point];
  }

  /** By measure. Null where no row has given a number. */
  meansAt(point: number): (number | null)[] {
    return this.#counts.map((counts, measure) =>
      counts[point] === 0 ? null : this.#sums[measure][point] / counts[point],
    );
  }
}

// A summary as curves: one for each combination of the axes that vary, apart from the x axis.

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

// A sweep's curves, for a terminal.

const MAX_LINES = 50;
const MAX_PRINTED_PANELS = 6;

/** Only all is 100, and only none is 0. */
function formatPercent(share: number): string {
  const percent = Math.round(share * 100);
  return String(share > 0 && share < 1 ? Math.min(Math.max(percent, 1), 99) : percent);
}

function formatMeans({ measures }: Sweep, means: readonly (number | null)[]): string {
  const cells = means.map((mean, index) => {
    if (mean === null) return "-";
    return measures[index].isShare ? formatPercent(mean) : String(Number(mean.toPrecision(6)));
  });
  return cells.map((cell) => cell.padStart(3)).join(" /");
}

/** With equal decimals, so that they line up. */
function formatXs(values: Chart["x"]["values"]): string[] {
  const decimals = values.map((value) => /^-?\d+\.(\d+)$/.exec(String(value))?.[1].length ?? 0);
  const most = decimals.reduce((one, other) => Math.max(one, other));
  return values.map((value) =>
    typeof value === "number" ? value.toFixed(most) : printable(value),
  );
}

/** As many tables as it takes to fit the width. */
function formatCurves(sweep: Sweep, chart: Chart, curves: readonly Curve[], width: number): string {
  const every = Math.ceil(chart.x.values.length / MAX_LINES);
  const thin = <Item>(items: readonly Item[]): Item[] => items.filter((_, at) => at % every === 0);
  const blanks: string[] = Array(Math.max(curves[0].labels.length - 1, 0)).fill("");
  const xs = [...blanks, nameOf(chart.x.column), ...thin(formatXs(chart.x.values))];
  const columns = curves.map(({ labels, means }) => [
    ...(labels.length > 0 ? labels : [sweep.measures[0].isShare ? "%" : "mean"]),
    ...thin(means).map((values) => ` ${formatMeans(sweep, values)}`),
  ]);
  const format = (some: string[][]): string =>
    formatTable(
      xs.map((x, line) => [x, ...some.map((column) => column[line])]),
      [],
    );
  const tables: string[] = [];
  while (columns.length > 0) {
    let count = columns.length;
    while (count > 1 && format(columns.slice(0, count)).indexOf("\n") > width) count--;
    tables.push(format(columns.splice(0, count)));
  }
  return tables.join("\n\n");
}

export function formatChart(sweep: Sweep, chart: Chart, width: number): string {
  const { measures, yLabel } = sweep;
  const by = measures.length > 1 ? `, by ${measures.map(({ column }) => column).join(" / ")}` : "";
  const panels = chart.panels.slice(0, MAX_PRINTED_PANELS).map(({ title, curves }) => {
    return `${title && `${title}:\n`}${formatCurves(sweep, chart, curves, width)}`;
  });
  const hidden =
    chart.hiddenCurves + (chart.panels.length - panels.length) * chart.panels[0].curves.length;
  const note = hidden > 0 ? [`and ${plural(hidden, "more curve")}; --json lists every point`] : [];
  return [`${yLabel}${measures[0].isShare ? " (%)" : ""}${by}`, ...panels, ...note].join("\n\n");
}
