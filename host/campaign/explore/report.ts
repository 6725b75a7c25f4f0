// What an exploration or a replay has found, in words.

import type { WorkloadSource } from "../../api/prepare.ts";
import { formatDuration } from "../../base/duration.ts";
import { plural, printable } from "../../base/text.ts";
import { formatSchedule } from "./columns.ts";
import type { Subject } from "./protocol.ts";
import type { Rerun } from "./rerun.ts";
import type { SearchResult } from "./search.ts";

const MAX_ROWS = 80;

type Outcome = Pick<Rerun, "verdict" | "message" | "steps">;

function paragraphs(...texts: (string | null)[]): string {
  return texts.filter(Boolean).join("\n\n");
}

function shellWord(text: string): string {
  return /^[\w@%+=:,./-]+$/.test(text) ? text : `'${text.replaceAll("'", "'\\''")}'`;
}

export function formatOutcome({ message, steps }: Outcome, maxRows?: number): string {
  return paragraphs(
    formatSchedule(steps, maxRows),
    message?.split("\n").map(printable).join("\n") ?? null,
  );
}

export function formatFinding(
  finding: Outcome & { readonly schedules: number; readonly token: string },
  source: WorkloadSource,
): string {
  const { verdict, schedules, token } = finding;
  const command =
    typeof source === "string"
      ? `rtemu replay ${printable(shellWord(source))} ${token}`
      : `await replay(source, "${token}")`;
  return paragraphs(
    `${verdict}: found in schedule ${schedules.toLocaleString("en")}`,
    formatOutcome(finding, MAX_ROWS),
    `To run it again:\n  ${command}`,
  );
}

export function formatPass(found: SearchResult, { config, ignored }: Subject): string {
  const { jitterNs, liftsPriorities } = config.steering;
  const bounds = [
    plural(config.cpus, "CPU"),
    liftsPriorities ? "priorities ignored" : "priorities kept",
    `threads held up for ${formatDuration(jitterNs)} at most`,
    ...(config.limitNs === null ? [] : [`the first ${formatDuration(config.limitNs)}`]),
    ...(found.isExhausted && found.hasCutSpin ? ["a few turns of each loop that polls"] : []),
    ...ignored.map((kind) => `${kind} ignored`),
  ];
  let coverage = "There may be others: --schedules runs more.";
  if (found.isInterrupted) coverage = "The search was interrupted.";
  if (found.isExhausted) coverage = "Every distinct order of calls within the bounds was covered.";
  return `pass: no failure in ${plural(found.schedules, "schedule")}. ${coverage}\nBounds: ${bounds.join(", ")}.`;
}
