// `rtemu analyze`: read a task set, perhaps pin it, analyse it, run it, and report.
import { extname } from "node:path";
import { type MachineFlags, machineOptionsOf } from "../cli/flags.ts";
import {
  INTERRUPTED_STATUS,
  interruptSignal,
  printJson,
  showProgress,
  warn,
} from "../cli/terminal.ts";
import { formatDuration } from "../duration.ts";
import { InputError } from "../errors.ts";
import { writeWholeFile } from "../files.ts";
import { Sources } from "../guest/sources.ts";
import { loadContextOf, type MachineOptions } from "../options.ts";
import { formatFailure } from "../report.ts";
import type { RunResult } from "../results.ts";
import { isDataFile, isRtAppFile, readTaskSet } from "../taskset/load.ts";
import type { TaskSet } from "../taskset/model.ts";
import { workloadOf } from "../taskset/workload.ts";
import { formatTaskSet } from "../taskset/write.ts";
import type { LoadContext } from "../workload.ts";
import { analyze } from "./analyze.ts";
import { type Fit, partition } from "./partition.ts";
import { reportOf } from "./report.ts";
import { formatReport } from "./report-text.ts";

export interface AnalyzeFlags extends MachineFlags {
  readonly partition?: Fit;
  readonly write?: string;
  readonly simulation: boolean;
  readonly strict?: boolean;
  readonly json?: boolean;
}

function checkFlags({ write, partition: fit }: AnalyzeFlags): void {
  if (write === undefined) return;
  if (!fit) throw new InputError("--write saves a pinned task set, so add --partition first");
  if (extname(write).toLowerCase() !== ".json") {
    throw new InputError(`--write saves JSON, so give a name that ends in .json, not ${write}`);
  }
}

async function load(file: string, options: MachineOptions, context: LoadContext): Promise<TaskSet> {
  const text = isDataFile(file) ? context.sources.readText(file) : undefined;
  if (text === undefined || (await isRtAppFile(text, file))) {
    throw new InputError(
      `${file} is not a task set; analyze needs a list of tasks, each with its C and T (.json, .yaml, .csv, .tsv, .xml)`,
    );
  }
  const { taskSet, warnings } = await readTaskSet(text, file, context);
  warnings.forEach(warn);
  return { ...taskSet, sysctls: { ...taskSet.sysctls, ...options.sysctls } };
}

async function simulate(
  taskSet: TaskSet,
  machine: MachineOptions,
  context: LoadContext,
): Promise<RunResult> {
  const { prepareSession, runSession } = await import("../run.ts");
  const options = { ...machine, engine: "inline", signal: interruptSignal() } as const;
  const session = await prepareSession({ workload: workloadOf(taskSet), context }, options);
  const progress = showProgress(
    () =>
      `simulating: ${formatDuration(Math.max(session.progressNs, 0))} of ${formatDuration(taskSet.durationNs)}; Ctrl-C stops and shows the results`,
  );
  return runSession(session, options, false).finally(() => progress.stop());
}

/** Returns the exit status. */
export async function analyzeFile(file: string, flags: AnalyzeFlags): Promise<number> {
  checkFlags(flags);
  const options = machineOptionsOf(flags);
  const context = loadContextOf(options, new Sources(process.cwd()));
  const given = await load(file, options, context);
  const pinned = flags.partition && partition(given, flags.partition);
  const taskSet = pinned?.taskSet ?? given;
  const analysis = analyze(taskSet);
  const run = flags.simulation ? await simulate(taskSet, options, context) : undefined;
  const report = reportOf(taskSet, analysis, run, pinned);
  const isPlaced = !pinned?.unplaced.length;
  if (flags.write && isPlaced) writeWholeFile(flags.write, formatTaskSet(taskSet));
  if (flags.json) printJson(report);
  else process.stdout.write(formatReport(report));
  if (flags.write && !isPlaced) warn(`${flags.write} was not written, as not every task fits`);
  for (const failure of run?.failures ?? []) process.stderr.write(formatFailure(failure));
  const isUnproven = report.verdict === "unknown" && (flags.strict || !isPlaced);
  if (report.verdict === "unschedulable" || isUnproven || run?.failures.length) return 1;
  return run?.end === "stopped" ? INTERRUPTED_STATUS : 0;
}
