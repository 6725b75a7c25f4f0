// A sweep's curves, for a terminal.
import { formatTable, plural, printable } from "../../base/text.ts";
import { type Chart, type Curve, nameOf } from "./curves.ts";
import type { Sweep } from "./sweep.ts";

const MAX_LINES = 50;
const MAX_PANELS = 6;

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
  const panels = chart.panels.slice(0, MAX_PANELS).map(({ title, curves }) => {
    return `${title && `${title}:\n`}${formatCurves(sweep, chart, curves, width)}`;
  });
  const hidden =
    chart.hiddenCurves + (chart.panels.length - panels.length) * chart.panels[0].curves.length;
  const note = hidden > 0 ? [`and ${plural(hidden, "more curve")}; --json lists every point`] : [];
  return [`${yLabel}${measures[0].isShare ? " (%)" : ""}${by}`, ...panels, ...note].join("\n\n");
}
