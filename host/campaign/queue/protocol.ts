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
import type { Redis, RedisOptions } from "ioredis";
import { InputError } from "../../base/errors.ts";
import { builtFile, version } from "../../base/package.ts";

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

// Connections to the user's Redis. Its password goes to the client library, and nowhere else.

const DEFAULT_PORT = 6379;
const CONNECT_WITHIN_MS = 3000;
const RECONNECT_EVERY_MS = 1000;
const KEEP_ALIVE_MS = 10_000;
const URL_FORM =
  "--queue takes redis://[[USER]:PASSWORD@]HOST[:PORT][/DATABASE], or rediss:// for TLS; in a password, write / ? # % as %2F %3F %23 %25";

const CAUSES: readonly [RegExp, string][] = [
  [/ECONNREFUSED/, "the connection was refused; is redis-server running there?"],
  [/ENOTFOUND|EAI_AGAIN/, "there is no host of that name"],
  [/ETIMEDOUT|timed out/, "it does not answer"],
  [/NOAUTH/, "it wants a password; put it in the URL, or in RTEMU_REDIS_PASSWORD"],
  [/WRONGPASS/, "it refused the user name or the password"],
  [/Protocol error/, "what answers there is not a Redis"],
];

function parseUrl(text: string): RedisOptions {
  try {
    const { protocol, hostname, port, pathname, search, hash, username, password } = new URL(text);
    const isPlain = hostname !== "" && /^(\/\d{0,5})?$/.test(pathname + search + hash);
    if (/^rediss?:$/.test(protocol) && isPlain) {
      return {
        host: hostname.replace(/^\[|\]$/g, ""),
        port: Number(port || DEFAULT_PORT),
        db: Number(pathname.slice(1)),
        username: decodeURIComponent(username) || undefined,
        password: decodeURIComponent(password) || process.env.RTEMU_REDIS_PASSWORD,
        tls: protocol === "rediss:" ? {} : undefined,
      };
    }
  } catch {
    // The parser's own error would quote the URL.
  }
  throw new InputError(URL_FORM);
}

interface Libraries {
  readonly bullmq: typeof import("bullmq");
  readonly ioredis: { readonly Redis: typeof Redis };
}

async function loadLibraries(): Promise<Libraries> {
  try {
    return { ioredis: await import("ioredis"), bullmq: await import("bullmq") };
  } catch (error) {
    if (!/MODULE_NOT_FOUND/.test((error as NodeJS.ErrnoException).code ?? "")) throw error;
    throw new InputError(
      "--queue needs two optional packages; install them beside rtemu: npm install bullmq ioredis (with -g if rtemu was installed so)",
    );
  }
}

/** A client for commands, and one that listens to channels, as Redis wants them apart. */
export class RedisLink {
  readonly bullmq: Libraries["bullmq"];
  readonly commands: Redis;
  readonly listener: Redis;
  /** The URL without its credentials. */
  readonly address: string;
  readonly #options: RedisOptions;
  #reconnects = false;

  private constructor(options: RedisOptions, { bullmq, ioredis }: Libraries) {
    const { host = "", port, db, tls } = options;
    const hostText = host.includes(":") ? `[${host}]` : host;
    this.address = `redis${tls ? "s" : ""}://${hostText}:${port}${db ? `/${db}` : ""}`;
    this.bullmq = bullmq;
    this.#options = options;
    this.commands = new ioredis.Redis({
      ...options,
      lazyConnect: true,
      disconnectTimeout: 0,
      keepAlive: KEEP_ALIVE_MS,
      maxRetriesPerRequest: null,
      retryStrategy: () => (this.#reconnects ? RECONNECT_EVERY_MS : null),
    });
    this.listener = this.commands.duplicate();
  }

  /** Fails quickly. With `reconnects`, a connection that is lost later is tried again for ever. */
  static async open(url: string, { reconnects }: { reconnects: boolean }): Promise<RedisLink> {
    const link = new RedisLink(parseUrl(url), await loadLibraries());
    try {
      await connect(link.commands);
      await connect(link.listener);
    } catch (error) {
      link.close();
      throw link.failure("cannot use", error);
    }
    link.#reconnects = reconnects;
    return link;
  }

  /** Says what the client library's error means, without the credentials that it may quote. */
  failure(what: string, error: unknown): InputError {
    const { message, code = "" } = error as NodeJS.ErrnoException;
    const { password } = this.#options;
    const known = CAUSES.find(([pattern]) => pattern.test(`${code} ${message}`))?.[1];
    // Redis quotes the start of a command that it does not know.
    const unquoted = message.replace(/,? with args beginning with.*/s, "");
    const cause = known ?? (password ? unquoted.replaceAll(password, "***") : unquoted);
    return new InputError(`${what} the Redis at ${this.address}: ${cause}`);
  }

  /** Channels, unlike keys, are common to all the databases of a server. */
  #channel(name: string): string {
    return `rtemu:${this.#options.db}:${name}`;
  }

  async send(name: string, message: object): Promise<void> {
    await this.commands.publish(this.#channel(name), JSON.stringify(message));
  }

  async listen<Message>(name: string, onMessage: (message: Message) => void): Promise<void> {
    this.listener.on("message", (channel: string, text: string) => {
      const message = channel === this.#channel(name) ? parseObject(text) : undefined;
      if (message) onMessage(message as Message);
    });
    await this.listener.subscribe(this.#channel(name));
  }

  async isListenedTo(name: string): Promise<boolean> {
    const [, listeners] = await this.commands.pubsub("NUMSUB", this.#channel(name));
    return Number(listeners) > 0;
  }

  close(): void {
    this.commands.disconnect();
    this.listener.disconnect();
  }
}

function parseObject(text: string): object | undefined {
  try {
    const value = JSON.parse(text);
    return typeof value === "object" && value !== null ? value : undefined;
  } catch {
    return undefined;
  }
}

/** Rejects if the promise has not settled in time. */
export function within<Result>(limitMs: number, promise: Promise<Result>): Promise<Result> {
  return new Promise((resolve, reject) => {
    // An answer that came while this process was suspended is read before the immediate runs.
    const giveUp = (): unknown => setImmediate(() => reject(new Error("timed out")));
    const timer = setTimeout(giveUp, limitMs);
    promise.then(resolve, reject).finally(() => clearTimeout(timer));
  });
}

function connect(client: Redis): Promise<void> {
  // `connect` itself only says that the connection closed; the event says why.
  const ready = new Promise<void>((resolve, reject) => {
    client.on("error", reject);
    client.connect().then(resolve, reject);
  });
  return within(CONNECT_WITHIN_MS, ready);
}
