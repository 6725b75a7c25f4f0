// Semaphores and message queues.
import { type Envelope, MAX_SYNC_OBJECTS, NO_WAIT, SyncCall } from "../../kernel/abi/sync.ts";
import { lastCall, type Operation, trapWith } from "../call.ts";
import { integer, nanoseconds, rejectArgument } from "../check.ts";
import { failWith } from "../lib/io.ts";
import { errorOf, type ObjectOptions, SyncObject, wholeNumber } from "./object.ts";

/** It has no holder, so it lends no priority. Each method but `value` gives 0 or an error number. */
export class Semaphore extends SyncObject {
  constructor(count = 0, options: string | ObjectOptions = {}) {
    const word = String(wholeNumber("Semaphore", "the count", count, 0));
    super("Semaphore", { kind: "semaphore", word }, options);
  }

  wait(): Operation<number> {
    return this.call(SyncCall.Down, Infinity);
  }

  /** Gives EAGAIN instead of waiting. */
  tryWait(): Operation<number> {
    return this.call(SyncCall.Down, NO_WAIT);
  }

  /** Gives ETIMEDOUT at `timeNs`, on the clock of `now`. */
  waitUntil(timeNs: number): Operation<number> {
    return this.call(SyncCall.Down, nanoseconds("waitUntil", "the time", timeNs));
  }

  post(): Operation<number> {
    return this.call(SyncCall.Up);
  }

  value(): Operation<number> {
    return this.read(SyncCall.Load);
  }
}

/**
 * Messages are copied, as JSON. They come out by their priority, from 32767 down to 0, and then
 * in the order in which they were sent. Sending gives 0 or an error number.
 */
export class MessageQueue<Message = unknown> extends SyncObject {
  constructor(capacity: number, options: string | ObjectOptions = {}) {
    const limit = wholeNumber("MessageQueue", "the capacity", capacity, 1, MAX_SYNC_OBJECTS);
    super("MessageQueue", { kind: "queue", limit }, options);
  }

  *#send(message: Message, untilNs: number, priority: number): Operation<number> {
    if (["undefined", "function", "symbol", "bigint"].includes(typeof message)) {
      rejectArgument("send", "a message must be something that JSON can hold", message);
    }
    const envelope: Envelope = { priority: integer("send", "the priority", priority), message };
    const id = yield* this.register();
    return yield* errorOf(() => trapWith(SyncCall.Send, envelope, id, untilNs));
  }

  *#receive(untilNs: number): Operation<Message | undefined> {
    const error = yield* this.call(SyncCall.Receive, untilNs);
    if (error === 0) return JSON.parse(lastCall.reply as string).message;
    if (untilNs === Infinity) this.fail(error);
    failWith(error);
    return undefined;
  }

  /** Waits while the queue is full. */
  send(message: Message, priority = 0): Operation<number> {
    return this.#send(message, Infinity, priority);
  }

  /** Gives EAGAIN instead of waiting. */
  trySend(message: Message, priority = 0): Operation<number> {
    return this.#send(message, NO_WAIT, priority);
  }

  sendUntil(message: Message, timeNs: number, priority = 0): Operation<number> {
    return this.#send(message, nanoseconds("sendUntil", "the time", timeNs), priority);
  }

  /** Waits while the queue is empty. */
  receive(): Operation<Message> {
    return this.#receive(Infinity) as Operation<Message>;
  }

  /** Gives undefined, with errno EAGAIN, instead of waiting. */
  tryReceive(): Operation<Message | undefined> {
    return this.#receive(NO_WAIT);
  }

  /** Gives undefined, with errno ETIMEDOUT, at `timeNs`. */
  receiveUntil(timeNs: number): Operation<Message | undefined> {
    return this.#receive(nanoseconds("receiveUntil", "the time", timeNs));
  }

  /** How many messages it holds. */
  length(): Operation<number> {
    return this.read(SyncCall.Load);
  }
}
