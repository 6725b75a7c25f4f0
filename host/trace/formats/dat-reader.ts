// Reads back a trace.dat of ours, a page of each CPU at a time.
import { closeSync, fstatSync, openSync, readSync } from "node:fs";
import { InputError, onFile } from "../../base/errors.ts";
import { EVENT_KINDS, type Extent, FORMAT_VERSION, TraceEvent } from "../events.ts";
import {
  DELTA_LIMIT_NS,
  DELTA_SHIFT,
  FIELD_WORDS,
  MAGIC,
  PAGE_BYTES,
  PAGE_HEADER_WORDS,
  payloadWords,
  SIGNATURE,
  symbolAddress,
  TIME_EXTEND,
} from "./dat-format.ts";

/** Enough for the names of half a million tasks. */
const MAX_HEADER_BYTES = 2 ** 24;
const PAYLOAD_BYTES = EVENT_KINDS.map((kind) => payloadWords(kind) * 4);

/** A CPU's next record. */
interface Cursor {
  readonly cpu: number;
  readonly page: Buffer;
  readonly endOffset: number;
  nextPageOffset: number;
  usedBytes: number;
  at: number;
  payloadAt: number;
  /** Infinity after the last. */
  stampNs: number;
}

function readTwoWords(buffer: Buffer, at: number): number {
  return buffer.readUInt32LE(at) + buffer.readInt32LE(at + 4) * 2 ** 32;
}

export function checkFormatVersion(path: string, version: number): void {
  if (version <= FORMAT_VERSION) return;
  throw new InputError(
    `${path} has trace format ${version}, and this rtemu reads up to ${FORMAT_VERSION}; update rtemu`,
  );
}

export class DatReader {
  readonly extent: Extent;
  readonly #path: string;
  readonly #descriptor: number;
  readonly #cursors: Cursor[] = [];
  readonly #symbols = new Map<number, string>();
  readonly #comms = new Map<number, string>();
  readonly #event = new TraceEvent();
  #isOpen = true;

  constructor(path: string) {
    this.#path = path;
    this.#descriptor = onFile("read", path, () => openSync(path, "r"));
    try {
      this.extent = this.#guarded(() => this.#readHeader());
    } catch (error) {
      this.close();
      throw error;
    }
  }

  /** Whatever is out of range in a file makes Node's buffers throw. */
  #guarded<Result>(read: () => Result): Result {
    return onFile("read", this.#path, () => {
      try {
        return read();
      } catch (error) {
        if (!(error instanceof RangeError)) throw error;
        throw new InputError(`${this.#path} is damaged or cut short; record it again`);
      }
    });
  }

  #readHeader(): Extent {
    const header = Buffer.alloc(Math.min(fstatSync(this.#descriptor).size, MAX_HEADER_BYTES));
    readSync(this.#descriptor, header, 0, header.length, 0);
    const text = header.toString("latin1");
    if (!text.startsWith(MAGIC)) throw new InputError(`${this.#path} is not a trace.dat`);
    const match = SIGNATURE.exec(text);
    if (!match) {
      throw new InputError(
        `${this.#path} was not written by rtemu; make text of it with Linux's "trace-cmd report -t", and give that to "rtemu view"`,
      );
    }
    const [version, cpus, startNs, endNs] = match.slice(1).map(Number);
    checkFormatVersion(this.#path, version);
    this.#readNames(header, text.lastIndexOf('print fmt: "', match.index));
    for (let cpu = 0; cpu < cpus; cpu++) {
      const at = match.index + match[0].length + cpu * 16;
      const nextPageOffset = readTwoWords(header, at);
      const endOffset = nextPageOffset + readTwoWords(header, at + 8);
      const page = Buffer.alloc(PAGE_BYTES);
      const position = { usedBytes: 0, at: 0, payloadAt: 0, stampNs: 0 };
      this.#cursors.push({ cpu, page, endOffset, nextPageOffset, ...position });
      this.#advance(this.#cursors[cpu]);
    }
    return { cpus, startNs, endNs };
  }

  /** The symbols follow the last format's last line, and the tasks follow them. */
  #readNames(header: Buffer, lastFormatAt: number): void {
    const symbolsAt = header.indexOf("\n", lastFormatAt) + 5;
    const symbolsEnd = symbolsAt + header.readUInt32LE(symbolsAt - 4);
    for (const [index, line] of header
      .toString("utf8", symbolsAt, symbolsEnd)
      .split("\n")
      .entries()) {
      this.#symbols.set(symbolAddress(index), line.split(" ")[2]);
    }
    const commsAt = symbolsEnd + 12;
    const comms = header.toString("utf8", commsAt, commsAt + header.readUInt32LE(commsAt - 8));
    for (const [, pid, comm] of comms.matchAll(/^(\d+) (.*)$/gm))
      this.#comms.set(Number(pid), comm);
  }

  #advance(cursor: Cursor): void {
    const { page } = cursor;
    if (cursor.at >= cursor.usedBytes) {
      cursor.stampNs = Infinity;
      if (cursor.nextPageOffset >= cursor.endOffset) return;
      const count = readSync(this.#descriptor, page, 0, PAGE_BYTES, cursor.nextPageOffset);
      if (count < PAGE_BYTES) throw new RangeError("a page is missing");
      cursor.nextPageOffset += PAGE_BYTES;
      cursor.stampNs = readTwoWords(page, 0);
      cursor.at = PAGE_HEADER_WORDS * 4;
      cursor.usedBytes = cursor.at + page.readUInt32LE(8);
    }
    const word = page.readUInt32LE(cursor.at);
    const length = word % 2 ** DELTA_SHIFT;
    cursor.stampNs += word >>> DELTA_SHIFT;
    cursor.payloadAt = cursor.at + 4;
    cursor.at = cursor.payloadAt + (length === TIME_EXTEND ? 4 : length * 4);
    if (length !== TIME_EXTEND) return;
    cursor.stampNs += page.readUInt32LE(cursor.payloadAt) * DELTA_LIMIT_NS;
    this.#advance(cursor);
  }

  #decode({ page, payloadAt, at: endAt, cpu, stampNs }: Cursor): TraceEvent {
    const event = this.#event;
    const index = page.readUInt16LE(payloadAt) - 1;
    if (PAYLOAD_BYTES[index] !== endAt - payloadAt) throw new RangeError("no such event");
    event.kind = EVENT_KINDS[index];
    event.cpu = cpu;
    event.pid = page.readInt32LE(payloadAt + 4);
    event.comm = this.#comms.get(event.pid) ?? "<...>";
    let at = payloadAt + 8;
    for (const [field, { type }] of event.kind.fields.entries()) {
      const bytes = FIELD_WORDS[type] * 4;
      if (bytes > 8) event.texts[field] = page.toString("utf8", at, page.indexOf(0, at));
      else event.numbers[field] = bytes === 4 ? page.readInt32LE(at) : readTwoWords(page, at);
      if (type === "symbol") event.texts[field] = this.#symbols.get(event.numbers[field]) ?? "";
      at += bytes;
    }
    event.timeNs = stampNs - page.readInt32LE(at);
    return event;
  }

  /** In the order in which they happened, each at its exact time. */
  next(): TraceEvent | undefined {
    const first = this.#cursors.reduce<Cursor | undefined>(
      (best, cursor) => (cursor.stampNs < (best?.stampNs ?? Infinity) ? cursor : best),
      undefined,
    );
    if (!first) return undefined;
    return this.#guarded(() => {
      const event = this.#decode(first);
      this.#advance(first);
      return event;
    });
  }

  close(): void {
    if (this.#isOpen) closeSync(this.#descriptor);
    this.#isOpen = false;
  }
}
