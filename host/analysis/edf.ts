// Earliest deadline first on one CPU: the processor-demand test, and Spuri's response times.
import { MAX_TIME_NS } from "../../machine/limits.ts";
import { densities, formatComparison, sumIsAtMost, sumOf, utilisations } from "./fractions.ts";
import { canArriveTogether, type Load, ms, type Sheet, spendEffort, type Test } from "./model.ts";
import { iterate } from "./response-time.ts";

const MAX_POINTS_SHOWN = 12;
/** Of the effort, for bounds that are only tighter than the deadlines. */
const BOUNDS_SHARE = 0.1;

function jobsDueBy({ deadlineNs, periodNs }: Load, timeNs: number): number {
  return Math.max(Math.floor((timeNs - deadlineNs) / periodNs) + 1, 0);
}

/** h(t): the work that both arrives and is due within t. */
function demandNs(loads: readonly Load[], timeNs: number): number {
  return loads.reduce((sumNs, load) => sumNs + jobsDueBy(load, timeNs) * load.costNs, 0);
}

/** 0 if there is none. */
function lastDeadlineBy(loads: readonly Load[], timeNs: number): number {
  return loads.reduce((lastNs, load) => {
    const jobs = jobsDueBy(load, timeNs);
    return jobs === 0 ? lastNs : Math.max(lastNs, load.deadlineNs + (jobs - 1) * load.periodNs);
  }, 0);
}

/** The longest that the CPU stays busy; NaN if that is out of reach. */
function busyPeriodNs(sheet: Sheet, loads: readonly Load[]): number {
  const endNs = iterate(sheet, 0, loads, 1, MAX_TIME_NS).at(-1) ?? NaN;
  return endNs <= MAX_TIME_NS ? endNs : NaN;
}

/**
 * Zhang and Burns's walk down from the end of the busy period: where h(t) < t, no deadline between
 * the two can fail. Gives nothing if the effort runs out. The utilisation is at most 1.
 */
function demandTest(sheet: Sheet, loads: readonly Load[]): Test | undefined {
  const busyNs = busyPeriodNs(sheet, loads);
  if (Number.isNaN(busyNs)) return undefined;
  const points: number[] = [];
  let timeNs = lastDeadlineBy(loads, busyNs);
  for (; timeNs > 0; ) {
    if (!spendEffort(sheet, loads)) return undefined;
    points[Math.min(points.length, MAX_POINTS_SHOWN)] = timeNs;
    const neededNs = demandNs(loads, timeNs);
    if (neededNs > timeNs) break;
    timeNs = lastDeadlineBy(loads, neededNs - 1);
  }
  const describe = (pointNs: number, index: number): string[] => {
    const neededNs = demandNs(loads, pointNs);
    const line = `h(${ms(pointNs)}) = ${ms(neededNs)} ${neededNs > pointNs ? ">" : "<="} ${ms(pointNs)}`;
    return index === MAX_POINTS_SHOWN ? ["...", line] : [line];
  };
  const explain = (): string[] => [
    "h(t) = sum of (floor((t - D) / T) + 1) * C over the tasks with D <= t",
    `checking deadlines down from the end of the busy period, ${ms(busyNs)}; those from h(t) to t cannot fail`,
    ...(points.length > 0 ? points.flatMap(describe) : ["no deadline lies within it"]),
  ];
  const kind = canArriveTogether(loads) ? "exact" : "sufficient";
  return { name: "EDF demand test", kind, isPassed: timeNs === 0, explain };
}

function shareTest(loads: readonly Load[]): Test {
  const isImplicit = loads.every(({ deadlineNs, periodNs }) => deadlineNs === periodNs);
  const shares = densities(loads);
  const isPassed = sumIsAtMost(shares, 1);
  const comparison = (): string => formatComparison(sumOf(shares), 1, isPassed);
  if (isImplicit) {
    const explain = (): string[] => [
      `with D = T, h(t) <= t for every t if and only if U <= 1: ${comparison()}`,
    ];
    return { name: "EDF demand test", kind: "exact", isPassed, explain };
  }
  const explain = (): string[] => [`sum of C/D = ${comparison()}`];
  return { name: "EDF density test", kind: "sufficient", isPassed, explain };
}

/** When a job that is due at `dueNs` of a busy period ends, if it loses every tie. */
function finishNs(sheet: Sheet, load: Load, loads: readonly Load[], dueNs: number): number {
  for (let windowNs = load.costNs; spendEffort(sheet, loads); ) {
    let nextNs = 0;
    for (const other of loads) {
      const arrived = other === load ? Infinity : Math.ceil(windowNs / other.periodNs);
      nextNs += Math.min(arrived, jobsDueBy(other, dueNs)) * other.costNs;
    }
    if (nextNs === windowNs) return windowNs;
    windowNs = nextNs;
  }
  return Infinity;
}

/** The worst case is a job whose deadline falls on that of another, within the busy period. */
function responseBoundNs(sheet: Sheet, load: Load, loads: readonly Load[], busyNs: number): number {
  let worstNs = Number.isNaN(busyNs) ? Infinity : load.costNs;
  let dueNs = lastDeadlineBy(loads, busyNs + load.deadlineNs);
  for (
    ;
    dueNs >= load.deadlineNs && worstNs < load.deadlineNs;
    dueNs = lastDeadlineBy(loads, dueNs - 1)
  ) {
    worstNs = Math.max(worstNs, finishNs(sheet, load, loads, dueNs) - (dueNs - load.deadlineNs));
  }
  return Math.min(worstNs, load.deadlineNs);
}

/**
 * A server's deadlines are its jobs' only while each job fits the runtime and wakes on time. One
 * that does not can still take no more than its share, so the others are safe by density.
 */
export function followsItsServer({ overruns, jitterNs }: Load): boolean {
  return !overruns && jitterNs === 0;
}

/** Judges the deadline tasks of one CPU. Without `wantsBounds`, a task's bound is its deadline. */
export function testEdf(sheet: Sheet, loads: readonly Load[], wantsBounds: boolean): void {
  const isRegular = loads.every(followsItsServer);
  const byShare = shareTest(loads);
  const needsDemand = byShare.kind !== "exact" && isRegular && sumIsAtMost(utilisations(loads), 1);
  const byDemand = needsDemand ? demandTest(sheet, loads) : undefined;
  sheet.tests.push(byShare, ...(byDemand ? [byDemand] : []));
  if (byDemand?.kind === "sufficient" && !byDemand.isPassed) {
    sheet.notes.push("Offsets may rule out the worst case above.");
  }
  if (!byShare.isPassed && !byDemand?.isPassed) return;
  const scratch = {
    ...sheet,
    effortLeft: isRegular && wantsBounds ? sheet.effortLeft * BOUNDS_SHARE : 0,
  };
  const busyNs = busyPeriodNs(scratch, loads);
  for (const load of loads.filter(followsItsServer)) {
    const boundNs = responseBoundNs(scratch, load, loads, busyNs);
    sheet.findings.set(load.task, { verdict: "schedulable", boundNs });
  }
}
