// Sufficient tests for tasks that all share the same several CPUs.
import { printable } from "../base/text.ts";
import {
  areSchedulable,
  densities,
  type Fraction,
  formatComparison,
  type Load,
  ms,
  spendEffort,
  sumIsAtMost,
  sumOf,
  type Worksheet,
} from "./model.ts";
import { followsItsServer } from "./uniprocessor.ts";

/** The plain iteration may advance by 1 ns a step, so each step covers at least 1/128 of the range. */
const STRIDES = 128;

/** Goossens, Funk and Baruah's bound, on densities. With a CPU each, tasks never wait. */
export function testGlobalEdf(sheet: Worksheet, loads: readonly Load[], cpus: number): void {
  const shares = densities(loads);
  const largest = shares.reduce((most, share) =>
    BigInt(share[0]) * BigInt(most[1]) > BigInt(most[0]) * BigInt(share[1]) ? share : most,
  );
  const haveCpuEach = loads.length <= cpus;
  const isPassed = haveCpuEach
    ? sumIsAtMost([largest], 1)
    : sumIsAtMost([...shares, ...new Array<Fraction>(cpus - 1).fill(largest)], cpus);
  const limit = cpus - (cpus - 1) * sumOf([largest]);
  const explain = (): string[] => [
    haveCpuEach
      ? `each task can have a CPU to itself, and the largest C/D = ${formatComparison(sumOf([largest]), 1, isPassed)}`
      : `sum of C/D = ${formatComparison(sumOf(shares), limit, isPassed)} = m - (m - 1) * largest C/D for m = ${cpus}`,
  ];
  sheet.tests.push({ name: "Global EDF density test", kind: "sufficient", isPassed, explain });
  for (const { task, costNs, deadlineNs } of isPassed ? loads.filter(followsItsServer) : []) {
    sheet.findings.set(task, {
      verdict: "schedulable",
      boundNs: haveCpuEach ? costNs : deadlineNs,
    });
  }
}

/** The most that a task runs in a window that opens with one of its jobs. */
function workloadNs({ costNs, periodNs }: Load, windowNs: number): number {
  return Math.floor(windowNs / periodNs) * costNs + Math.min(windowNs % periodNs, costNs);
}

/**
 * Bertogna and Cirinei's recurrence: the job waits only while all CPUs are taken. Under strict
 * priorities and no jitter, at most m - 1 rivals carry work into the window (Guan et al.).
 */
function recurrence(
  sheet: Worksheet,
  load: Load,
  rivals: readonly Load[],
  cpus: number,
): (windowNs: number) => number {
  const isStrict =
    [load, ...rivals].every(({ jitterNs }) => jitterNs === 0) &&
    rivals.every(({ level }) => level > load.level);
  const carriers = isStrict ? cpus - 1 : rivals.length;
  const slacksNs = rivals.map(
    ({ task, costNs, deadlineNs }) => (sheet.findings.get(task)?.boundNs ?? deadlineNs) - costNs,
  );
  const carriedNs = new Float64Array(rivals.length);
  return (windowNs) => {
    if (!spendEffort(sheet, rivals)) return Infinity;
    const mostNs = windowNs - load.costNs + 1;
    let sumNs = 0;
    rivals.forEach((rival, index) => {
      const plainNs = Math.min(workloadNs(rival, windowNs), mostNs);
      const lateNs = Math.min(workloadNs(rival, windowNs + Math.max(slacksNs[index], 0)), mostNs);
      carriedNs[index] = lateNs - plainNs;
      sumNs += plainNs;
    });
    if (carriers < rivals.length) {
      carriedNs.sort();
      sheet.effortLeft -= rivals.length * 10;
    }
    for (const extraNs of carriedNs.subarray(-carriers)) sumNs += extraNs;
    return load.costNs + Math.floor(sumNs / cpus);
  };
}

/** A window from `leastNs` to `mostNs` that the recurrence does not outgrow. Any such is a bound. */
function solve(
  next: (windowNs: number) => number,
  leastNs: number,
  mostNs: number,
): number | undefined {
  if (leastNs > mostNs) return undefined;
  let shortNs = leastNs - 1;
  let windowNs = leastNs;
  for (let nextNs = next(windowNs); nextNs > windowNs; nextNs = next(windowNs)) {
    if (nextNs > mostNs) return undefined;
    shortNs = nextNs - 1;
    windowNs = Math.min(Math.max(nextNs, windowNs + Math.ceil(mostNs / STRIDES)), mostNs);
  }
  while (windowNs - shortNs > 1) {
    const middleNs = shortNs + Math.floor((windowNs - shortNs) / 2);
    if (next(middleNs) <= middleNs) windowNs = middleNs;
    else shortNs = middleNs;
  }
  return windowNs;
}

/** Judges `subjects` among `loads`. A bound rests on those above it, so a failure ends the test. */
export function testGlobalResponseTimes(
  sheet: Worksheet,
  subjects: readonly Load[],
  loads: readonly Load[],
  cpus: number,
): void {
  const sorted = subjects.toSorted((one, other) => other.level - one.level);
  const failed = sorted.find((load) => {
    const { task, costNs, periodNs, deadlineNs, jitterNs } = load;
    const rivals = loads.filter((other) => other !== load && other.level >= load.level);
    const mostNs = Math.min(deadlineNs, periodNs) - jitterNs;
    const windowNs = solve(recurrence(sheet, load, rivals, cpus), costNs, mostNs);
    if (windowNs === undefined || load.overruns) return true;
    sheet.findings.set(task, { verdict: "schedulable", boundNs: jitterNs + windowNs });
    return false;
  });
  // The tasks of its own level were judged on the assumption that it keeps its deadlines.
  for (const { task, level } of sorted) if (level === failed?.level) sheet.findings.delete(task);
  const explainTask = (load: Load): string[] => {
    const boundNs = sheet.findings.get(load.task)?.boundNs;
    const name = printable(load.task.name);
    if (load === failed)
      return [`${name}: no bound within its deadline and period, so none for the tasks below it`];
    return boundNs === undefined
      ? []
      : [`${name}: R = ${ms(boundNs)} <= D = ${ms(load.deadlineNs)}`];
  };
  sheet.tests.push({
    name: "Global response-time analysis",
    kind: "sufficient",
    isPassed: areSchedulable(sheet, subjects),
    explain: () => [
      `R = C + (the most that the tasks above it can run within R) / m for m = ${cpus}`,
      ...sorted.flatMap(explainTask),
    ],
  });
}
