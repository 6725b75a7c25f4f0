// What passes between a campaign and its remote workers.
//
// Each campaign has a BullMQ queue of its own, so a lost worker's job is given to another, and the
// end of the campaign removes everything. All else goes through channels, which store nothing:
// the campaign's roll call, which is how workers find it; results; and the machines' `callHost`
// calls, which the campaign's own `Sources` answers. So a worker needs none of the user's files,
// even those that a script names only as it runs, and a site means the same everywhere.
import { createHash } from "node:crypto";
import { readFileSync } from "node:fs";
import { deserialize, serialize } from "node:v8";
import { builtFile, version } from "../../base/package.ts";
import type { RedisLink } from "./redis.ts";

export const ROLL_CALL_EVERY_MS = 500;
/** The channel of all workers. Each campaign and each worker also has one, named by its id. */
export const ALL_WORKERS = "workers";
export const CAMPAIGN_PREFIX = "rtemu-";

export interface JobData {
  readonly task: string;
  readonly payload: unknown;
}

/** `RollCall` (a heartbeat from the campaign) and its answer `Present` keep their form in every version, so that a refusal is understood. */
export interface RollCall {
  readonly kind: "roll-call";
  readonly campaign: string;
  readonly build: string;
}

export interface Present {
  readonly kind: "present";
  readonly worker: string;
  readonly build: string;
  readonly threads: number;
}

export interface ServiceCall {
  readonly kind: "call";
  readonly worker: string;
  readonly call: number;
  readonly service: string;
  /** See `pack`. */
  readonly argument: string;
}

export interface ServiceAnswer {
  readonly call: number;
  /** See `pack`. */
  readonly value?: string;
  readonly error?: string;
}

export interface JobFailure {
  readonly message: string;
  /** That of a `WorkerFault`. An `InputError` has none. */
  readonly pid?: number;
}

export interface JobOutcome {
  readonly kind: "outcome";
  readonly job: string;
  readonly result?: unknown;
  readonly failure?: JobFailure;
}

export type ToAllWorkers = RollCall | { readonly kind: "end"; readonly campaign: string };
export type ToCampaign = Present | ServiceCall | JobOutcome;

/** The version and a hash of the kernel, as two checkouts may differ under one version number. */
export function thisBuild(): string {
  const hash = createHash("sha256").update(readFileSync(builtFile("worker.cjs")));
  return `${version()} (build ${hash.digest("hex").slice(0, 8)})`;
}

/** Services take and return structured clones, which JSON alone would not carry. */
export function pack(value: unknown): string {
  return serialize(value).toString("base64");
}

export function unpack(text: string): unknown {
  return deserialize(Buffer.from(text, "base64"));
}

/** Removes every key of a campaign's queue. */
export async function removeQueue(link: RedisLink, campaign: string): Promise<void> {
  const queue = new link.bullmq.Queue(campaign, { connection: link.commands });
  queue.on("error", () => {});
  try {
    await queue.obliterate({ force: true });
  } finally {
    await queue.close();
  }
}
