// A stress campaign's results, as JSON and as text.
import type { Engine } from "../../../machine/limits.ts";
import { OPERATION_KINDS, type OperationCounts } from "../../../userland/stress/plan.ts";
import { formatDuration } from "../../base/duration.ts";
import { formatTable, plural, printable } from "../../base/text.ts";
import { percentileNs, sumOf, type Tally, type Violation } from "./tally.ts";

export interface StressReport {
  /** Of this format. */
  readonly version: 1;
  readonly engine: Engine;
  readonly seeds: number;
  readonly operations: number;
  readonly operationsByKind: OperationCounts;
  readonly locks: readonly { name: string; acquisitions: number; contentions: number }[];
  readonly timerLatencyNs: Readonly<Record<"p50" | "p99" | "p99.9" | "max", number>>;
  readonly violations: readonly (Violation & { readonly replay: string })[];
}

/** `replayOf` gives the command that runs one seed again. */
export function reportOf(
  tally: Tally,
  engine: Engine,
  replayOf: (seed: number) => string,
): StressReport {
  const { operations, acquisitions, contentions, timerLatency, violation } = tally;
  const [p50, p99, p999, max] = [0.5, 0.99, 0.999, 1].map((share) =>
    percentileNs(timerLatency, share),
  );
  return {
    version: 1,
    engine,
    seeds: tally.seeds,
    operations: sumOf(operations),
    operationsByKind: Object.fromEntries(
      OPERATION_KINDS.flatMap((kind) => (operations[kind] ? [[kind, operations[kind]]] : [])),
    ),
    locks: Object.keys(acquisitions).map((name) => ({
      name,
      acquisitions: acquisitions[name],
      contentions: contentions[name],
    })),
    timerLatencyNs: { p50, p99, "p99.9": p999, max },
    violations: violation ? [{ ...violation, replay: replayOf(violation.seed) }] : [],
  };
}

function count(value: number): string {
  return value.toLocaleString("en");
}

function formatViolation({
  seed,
  message,
  dump,
  shrunk,
  replay,
}: StressReport["violations"][number]): string {
  const kinds = Object.entries(shrunk?.kinds ?? {}).map(([kind, times]) => `${times} ${kind}`);
  const shrinking =
    shrunk &&
    `Shrunk from ${plural(shrunk.from, "operation")} to ${shrunk.to}${kinds.length > 0 ? `: ${kinds.join(", ")}` : ""}.`;
  const lines = [
    `Violation with seed ${seed}: ${message}`,
    ["The kernel's state:", ...dump].join("\n  "),
    shrinking ?? [],
    `Run this seed again with: ${replay}`,
  ];
  return lines.flat().join("\n").split("\n").map(printable).join("\n");
}

export function formatStressReport(report: StressReport): string {
  const { engine, seeds, operations, operationsByKind, locks, timerLatencyNs, violations } = report;
  const byKind = Object.entries(operationsByKind).map(([kind, times]) => [kind, count(times)]);
  const byLock = locks.map(({ name, acquisitions, contentions }) => [
    printable(name),
    count(acquisitions),
    count(contentions),
    `${((100 * contentions) / acquisitions).toFixed(2)}%`,
  ]);
  const latencies = Object.entries(timerLatencyNs).map(
    ([name, latencyNs]) => `${name} ${formatDuration(latencyNs)}`,
  );
  const sections = [
    formatTable([["OPERATION", "COUNT"], ...byKind]),
    byLock.length > 0 ? formatTable([["LOCK", "TAKEN", "CONTENDED", "SHARE"], ...byLock]) : [],
    `Timer latency: ${latencies.join(", ")}`,
    violations.map(formatViolation),
    `${plural(operations, "operation")} over ${plural(seeds, "seed")} on ${engine}: ${violations.length > 0 ? "FAILED" : "no violation"}.`,
  ];
  return `${sections.flat().join("\n\n")}\n`;
}
