// Running the schedule that a token names.

import { loadSource, type RunOptions, type WorkloadSource } from "../../api/prepare.ts";
import { InputError } from "../../base/errors.ts";
import type { OutputOptions } from "../../trace/outputs.ts";
import { hashSource, nondeterminismError, type Rerun, rerun } from "./rerun.ts";
import { decodeToken } from "./token.ts";

export interface ReplayOptions
  extends OutputOptions,
    Pick<RunOptions, "cwd" | "check" | "logDir" | "signal"> {
  /** Default: "threads". */
  readonly engine?: "threads" | "inline";
}

export interface ReplayResult extends Rerun {
  /** Of this format. */
  readonly version: 1;
  readonly token: string;
  readonly warnings: readonly string[];
}

const HAS_CHANGED = "the workload is not the one that this token was made for";

export async function replaySchedule(
  source: WorkloadSource,
  token: string,
  replayOptions: ReplayOptions,
): Promise<ReplayResult> {
  const { sourceHash, trailHash, steering, ignored, limitNs, ...settings } = decodeToken(token);
  const options: RunOptions = {
    ...replayOptions,
    ...settings,
    duration: limitNs && `${limitNs}ns`,
  };
  if (options.engine === "live")
    throw new InputError("a schedule replays on threads or inline, not on live");
  const loaded = await loadSource(source, options);
  const hasChanged = hashSource(source, loaded) !== sourceHash;
  const checkTrail = (actual: number): void => {
    if (actual === trailHash) return;
    if (hasChanged) throw new InputError(`${HAS_CHANGED}, and takes other steps; explore it again`);
    // A script's programs are not part of its hash.
    throw new InputError(
      `either a file that it runs has changed, or ${nondeterminismError().message}`,
    );
  };
  const replayed = await rerun(loaded, options, { steering, ignored, checkTrail });
  const warnings = [...(loaded.workload.warnings ?? [])];
  if (hasChanged) warnings.push(`${HAS_CHANGED}, but it still takes the same steps`);
  return { version: 1, ...replayed, token, warnings };
}
