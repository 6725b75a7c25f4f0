// Response-time analysis of fixed priorities on one CPU, with jitter and any deadlines.
import { MAX_TIME_NS } from "../../machine/limits.ts";
import { printable } from "../base/text.ts";
import { sumIsAtMost, utilisations } from "./fractions.ts";
import {
  areSchedulable,
  canArriveTogether,
  type Finding,
  type Load,
  ms,
  type Sheet,
  spendEffort,
} from "./model.ts";

const MAX_ITERATIONS_KEPT = 1000;
const MAX_ITERATIONS_SHOWN = 12;

/** The work of these tasks that can become ready within a window. */
export function interferenceNs(loads: readonly Load[], windowNs: number): number {
  let sumNs = 0;
  for (const { costNs, periodNs, jitterNs } of loads) {
    sumNs += Math.ceil((windowNs + jitterNs) / periodNs) * costNs;
  }
  return sumNs;
}

/**
 * The iterates of w = ownNs + interference(w), which end on its least solution, on the first
 * beyond `limitNs`, or, if the effort runs out, on NaN. Of very many, the middle is left out.
 */
export function iterate(
  sheet: Sheet,
  ownNs: number,
  rivals: readonly Load[],
  fromNs: number,
  limitNs: number,
): number[] {
  const iterates = [fromNs];
  for (let windowNs = fromNs; windowNs <= limitNs; ) {
    const nextNs = spendEffort(sheet, rivals) ? ownNs + interferenceNs(rivals, windowNs) : NaN;
    iterates[Math.min(iterates.length, MAX_ITERATIONS_KEPT)] = nextNs;
    if (nextNs === windowNs) break;
    windowNs = nextNs;
  }
  return iterates;
}

interface Response {
  /** The worst that was found. */
  readonly worstNs: number;
  /** Whether the busy period was followed to its end, so that there is no worse. */
  readonly isComplete: boolean;
  readonly iterationsNs: readonly number[];
}

/** A job that outlasts its period delays the next, so each job of the busy period is tried. */
function respond(sheet: Sheet, load: Load, rivals: readonly Load[], stopNs: number): Response {
  const { costNs, periodNs, jitterNs } = load;
  let iterationsNs: readonly number[] | undefined;
  let worstNs = 0;
  for (let job = 0, endNs = 0; ; job++) {
    const arrivalNs = job * periodNs - jitterNs;
    const limitNs = Math.min(arrivalNs + stopNs, MAX_TIME_NS);
    const iterates = iterate(sheet, (job + 1) * costNs, rivals, endNs + costNs, limitNs);
    iterationsNs ??= iterates.filter(Number.isFinite);
    endNs = iterates[iterates.length - 1];
    if (endNs - arrivalNs > worstNs) worstNs = endNs - arrivalNs;
    if (!(endNs <= limitNs)) return { worstNs, isComplete: false, iterationsNs };
    if (endNs <= arrivalNs + periodNs) return { worstNs, isComplete: true, iterationsNs };
  }
}

function isExactFor(load: Load, rivals: readonly Load[]): boolean {
  const isUnclear = ({ level, overruns }: Load): boolean => level === load.level || overruns;
  return !rivals.some(isUnclear) && canArriveTogether([load, ...rivals]);
}

function judge(sheet: Sheet, load: Load, rivals: readonly Load[], wantsBound: boolean): Finding {
  const fits = sumIsAtMost(utilisations([load, ...rivals]), 1);
  // The backlog of an overloaded task has no bound, and a late rtmon task skips jobs.
  const followsLateJobs = wantsBound && fits && !load.task.usesRtmon;
  const stopNs = followsLateJobs ? Infinity : load.deadlineNs;
  const { worstNs, isComplete, iterationsNs } = respond(sheet, load, rivals, stopNs);
  const boundNs = isComplete ? worstNs : undefined;
  if (isComplete && worstNs <= load.deadlineNs) {
    return { verdict: "schedulable", boundNs, iterationsNs };
  }
  const isLate = worstNs > load.deadlineNs && isExactFor(load, rivals);
  return { verdict: isLate ? "unschedulable" : "unknown", boundNs, iterationsNs };
}

function explainTask({ task, deadlineNs, jitterNs }: Load, finding: Finding | undefined): string {
  const { boundNs, iterationsNs = [] } = finding ?? {};
  const steps = iterationsNs.map(ms);
  if (steps.length > MAX_ITERATIONS_SHOWN) {
    steps.splice(MAX_ITERATIONS_SHOWN - 3, steps.length - MAX_ITERATIONS_SHOWN + 1, "...");
  }
  const start = `${printable(task.name)}: w = ${steps.join(", ")}; `;
  const firstNs = iterationsNs[iterationsNs.length - 1] + jitterNs;
  if (boundNs === undefined) {
    return start + (firstNs > deadlineNs ? `R > D = ${ms(deadlineNs)}` : "R has no known bound");
  }
  const origin = boundNs > firstNs ? "a later job has R" : jitterNs > 0 ? "R = J + w" : "R";
  return `${start}${origin} = ${ms(boundNs)} ${boundNs <= deadlineNs ? "<=" : ">"} D = ${ms(deadlineNs)}`;
}

/**
 * Judges `subjects` among `loads`, which are all the tasks of the CPU. Tasks of one level are each
 * taken to run last. One that overruns its budget gets no finding. Without `wantsBounds` it stops at
 * the first miss.
 */
export function testResponseTimes(
  sheet: Sheet,
  subjects: readonly Load[],
  loads: readonly Load[],
  wantsBounds: boolean,
): void {
  const sorted = subjects.filter(({ overruns }) => !overruns).sort((a, b) => b.level - a.level);
  if (sorted.length === 0) return;
  const rivalsOf = (load: Load): Load[] =>
    loads.filter((other) => other !== load && other.level >= load.level);
  for (const load of sorted) {
    const finding = judge(sheet, load, rivalsOf(load), wantsBounds);
    sheet.findings.set(load.task, finding);
    if (!wantsBounds && finding.verdict === "unschedulable") break;
  }
  const hasJitter = loads.some(({ jitterNs }) => jitterNs > 0);
  const isExact = sorted.every((load) => isExactFor(load, rivalsOf(load)));
  const isPassed = areSchedulable(sheet, sorted);
  if (!isExact && !isPassed) {
    sheet.notes.push("Offsets, shared priorities or budgets may rule out the worst case above.");
  }
  sheet.tests.push({
    name: "Response-time analysis",
    kind: isExact ? "exact" : "sufficient",
    isPassed,
    explain: () => [
      `w = C + sum of ceil(${hasJitter ? "(w + Jj)" : "w"} / Tj) * Cj over the tasks j that can run before it`,
      ...sorted.map((load) => explainTask(load, sheet.findings.get(load.task))),
    ],
  });
}
