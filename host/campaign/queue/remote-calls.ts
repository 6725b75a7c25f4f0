// Carries the `callHost` calls of a remote worker's machines to their campaign.
import { setMaxListeners } from "node:events";
import { pack, type ServiceAnswer, type ServiceCall, unpack } from "./protocol.ts";
import type { RedisLink } from "./redis.ts";

/** Their answers do not change during a campaign, so each is asked once. */
const CONSTANT_SERVICES = new Set([
  "findProgram",
  "compile",
  "compileVersion",
  "parseScript",
  "readScript",
  "resolveImport",
  "describeSite",
]);
const MAX_KEPT_ANSWERS = 10_000;

export class RemoteCalls {
  readonly #link: RedisLink;
  readonly #worker: string;
  readonly #waiting = new Map<number, (answer: ServiceAnswer) => void>();
  #callCount = 0;

  constructor(link: RedisLink, worker: string) {
    this.#link = link;
    this.#worker = worker;
  }

  listen(): Promise<void> {
    return this.#link.listen(this.#worker, (answer: ServiceAnswer) =>
      this.#waiting.get(answer.call)?.(answer),
    );
  }

  #ask(campaign: string, service: string, argument: string, end: AbortSignal): Promise<unknown> {
    const call = ++this.#callCount;
    const message: ServiceCall = { kind: "call", worker: this.#worker, call, service, argument };
    return new Promise((resolve, reject) => {
      const settle = ({ value, error }: ServiceAnswer): void => {
        end.removeEventListener("abort", giveUp);
        this.#waiting.delete(call);
        if (value === undefined) reject(new Error(error));
        else resolve(unpack(value));
      };
      const giveUp = (): void => settle({ call, error: "the campaign is out of reach" });
      end.addEventListener("abort", giveUp);
      this.#waiting.set(call, settle);
      this.#link.send(campaign, message).catch(giveUp);
    });
  }

  /** A pool's `serve` for one campaign, until `end`. */
  serviceFor(campaign: string, end: AbortSignal): (service: string, argument: unknown) => unknown {
    setMaxListeners(0, end);
    const kept = new Map<string, Promise<unknown>>();
    return (service, argument) => {
      const packed = pack(argument);
      const key = `${service} ${packed}`;
      const answer = kept.get(key) ?? this.#ask(campaign, service, packed, end);
      if (CONSTANT_SERVICES.has(service) && kept.size < MAX_KEPT_ANSWERS) kept.set(key, answer);
      return answer;
    };
  }
}
