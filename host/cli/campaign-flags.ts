// The flags that say where a campaign runs. Loaded for `--help`, so it imports little.
import { type Command, InvalidArgumentError } from "commander";
import { positiveNumber } from "./flags.ts";

export interface CampaignFlags {
  readonly workers?: number;
  readonly queue?: string;
}

/** One of `count` equal parts of a campaign. `index` counts from 1. */
export interface Shard {
  readonly index: number;
  readonly count: number;
}

export function addCampaignFlags(command: Command): Command {
  return command
    .option("--workers <N>", "worker threads (default: one for each host core)", positiveNumber)
    .option("--queue <URL>", "give the work to `rtemu worker`s, through this redis:// URL");
}

/** For `--shard I/N`. */
export function shard(text: string): Shard {
  const [, index, count] = /^(\d{1,6})\/(\d{1,6})$/.exec(text)?.map(Number) ?? [];
  if (index >= 1 && index <= count) return { index, count };
  throw new InvalidArgumentError("Give I/N with I from 1 to N, like 2/8.");
}
