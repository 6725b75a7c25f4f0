// Runs seed after seed, until the time or the seeds are used up, or one shows a violation.
import type { BootConfig } from "../../../kernel/interface/config.ts";
import type { Shard } from "../../cli/campaign-flags.ts";
import { WorkerFault } from "../../run/pool.ts";
import { Session } from "../../run/session.ts";
import { runBatches } from "../batches.ts";
import { openRunner, type Runner, type RunnerOptions } from "../runner.ts";
import { planRun, type StressSettings } from "./plan.ts";
import { addTally, type Tally, type Violation } from "./tally.ts";
import { Trial } from "./trial.ts";

const SEEDS_PER_BATCH = 10;
/** On `live`, each seed's agents work for this long at most. */
const LIVE_ROUND_MS = 20_000;

export interface Campaign extends RunnerOptions {
  readonly settings: StressSettings;
  readonly firstSeed: number;
  /** Either may be Infinity. */
  readonly seeds: number;
  readonly wallMs: number;
  readonly shard?: Shard;
  readonly signal?: AbortSignal;
}

/** The campaign's seed number `index`, or undefined beyond its last. */
function seedAt(
  { firstSeed, seeds, shard = { index: 1, count: 1 } }: Campaign,
  index: number,
): number | undefined {
  const offset = index * shard.count + shard.index - 1;
  return offset < seeds ? firstSeed + offset : undefined;
}

/** On workers of its own, which are ended and salvaged if one hangs or dies. */
async function runAlone(
  { sources, workerFile, signal, settings }: Campaign,
  config: BootConfig,
): Promise<Tally> {
  const session = new Session(config, sources, { workerFile });
  const stop = (): void => session.stop();
  const trial = new Trial(config, stop);
  for (const observer of trial.observers) session.observe(observer);
  signal?.addEventListener("abort", stop);
  try {
    return trial.judge(await session.run(), settings.base.limitNs !== null);
  } finally {
    signal?.removeEventListener("abort", stop);
  }
}

async function runOnCores(campaign: Campaign, total: Tally): Promise<void> {
  const { settings, signal } = campaign;
  const isLive = settings.base.engine === "live";
  let leftMs = campaign.wallMs;
  for (let index = 0; leftMs > 0 && !total.violation && !signal?.aborted; index++) {
    const seed = seedAt(campaign, index);
    if (seed === undefined) return;
    const startMs = performance.now();
    const busyMs = Math.min(leftMs, LIVE_ROUND_MS);
    addTally(
      total,
      await runAlone(
        campaign,
        planRun(settings, seed, isLive ? { busyNs: Math.ceil(busyMs * 1e6) } : {}),
      ),
    );
    leftMs -= performance.now() - startMs;
  }
}

async function runBatch(campaign: Campaign, runner: Runner, seeds: number[]): Promise<Tally> {
  try {
    return await runner.run<Tally>("stressSeeds", { settings: campaign.settings, seeds });
  } catch (error) {
    if (!(error instanceof WorkerFault)) throw error;
    // The worker took its seed with it. Alone, each leaves its RAM and its log to look at.
    for (const seed of seeds) {
      const tally = await runAlone(campaign, planRun(campaign.settings, seed));
      if (tally.violation) return { ...tally, violation: { ...tally.violation, kind: "hang" } };
    }
    throw error;
  }
}

async function runOnPool(campaign: Campaign, runner: Runner, total: Tally): Promise<void> {
  const endMs = performance.now() + campaign.wallMs;
  await runBatches<Tally>(runner, {
    signal: campaign.signal,
    start(batch) {
      const indexes = Array.from(
        { length: SEEDS_PER_BATCH },
        (_, offset) => batch * SEEDS_PER_BATCH + offset,
      );
      const seeds = indexes.flatMap((index) => seedAt(campaign, index) ?? []);
      return seeds.length > 0 && performance.now() < endMs
        ? runBatch(campaign, runner, seeds)
        : undefined;
    },
    take(tally) {
      addTally(total, tally);
      return total.violation ? "stop" : undefined;
    },
  });
}

/** Fewer operations may make a kernel hang that only failed before. The violation then stands as it is. */
async function shrink(
  { settings }: Campaign,
  runner: Runner,
  violation: Violation,
): Promise<Violation> {
  try {
    return await runner.run<Violation>("shrinkViolation", { settings, violation });
  } catch (error) {
    if (error instanceof WorkerFault) return violation;
    throw error;
  }
}

/** Adds to `total` as it goes, so that the caller can show progress. */
export async function runCampaign(campaign: Campaign, total: Tally): Promise<void> {
  const { engine } = campaign.settings.base;
  if (engine !== "inline") await runOnCores(campaign, total);
  if (engine === "live" || (engine === "threads" && !total.violation)) return;
  const runner = await openRunner(campaign);
  try {
    if (engine === "inline") await runOnPool(campaign, runner, total);
    const { violation } = total;
    if (violation && violation.kind !== "hang")
      total.violation = await shrink(campaign, runner, violation);
  } finally {
    await runner.close();
  }
}
