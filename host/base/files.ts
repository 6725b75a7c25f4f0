// Reading users' files, and writing results so that a file is either whole or untouched.
import {
  closeSync,
  openSync,
  readFileSync,
  readSync,
  realpathSync,
  renameSync,
  rmSync,
  statSync,
  writeSync,
} from "node:fs";
import { basename, dirname, join, resolve } from "node:path";
import { InputError, onFile } from "./errors.ts";

const MAX_INPUT_BYTES = 16 * 2 ** 20;
const FLUSH_UNITS = 2 ** 16;

function readInputBytes(path: string): Buffer {
  return onFile("read", path, () => {
    const stats = statSync(path);
    if (stats.isCharacterDevice() || stats.size > MAX_INPUT_BYTES) {
      throw new InputError(`cannot read ${path}: an input is a file of at most 16 MiB`);
    }
    return readFileSync(path);
  });
}

/** By its byte-order mark; without one, UTF-16 if it looks so, UTF-8 if it is, else Windows-1252. */
export function decodeText(bytes: Uint8Array): string {
  const [first, second] = bytes;
  let encoding = "utf-8";
  if ((first === 0xff && second === 0xfe) || (first > 0 && second === 0)) encoding = "utf-16le";
  if ((first === 0xfe && second === 0xff) || (first === 0 && second > 0)) encoding = "utf-16be";
  try {
    return new TextDecoder(encoding, { fatal: encoding === "utf-8" }).decode(bytes);
  } catch {
    // Some versions of Node take this for Latin-1 unless it is streamed.
    return new TextDecoder("windows-1252").decode(bytes, { stream: true });
  }
}

/** The file's text, with every line ending as \n. */
export function readInputText(path: string): string {
  return decodeText(readInputBytes(path)).replace(/\r\n?/g, "\n");
}

/** The chunk is reused. */
export function* readChunks(path: string, chunkBytes = 2 ** 20): Generator<Buffer, void> {
  const descriptor = onFile("read", path, () => openSync(path, "r"));
  const buffer = Buffer.alloc(chunkBytes);
  try {
    for (;;) {
      const count = onFile("read", path, () => readSync(descriptor, buffer));
      if (count === 0) return;
      yield buffer.subarray(0, count);
    }
  } finally {
    closeSync(descriptor);
  }
}

const unfinished = new Set<OutputFile>();
let hasExitHandler = false;

/** Grows under a temporary name, and takes its own on `commit`. A device is written directly. */
export class OutputFile {
  readonly path: string;
  readonly #finalPath: string;
  readonly #temporaryPath: string | undefined;
  readonly #descriptor: number;
  #pending = "";

  constructor(path: string) {
    this.path = path;
    const existing = onFile("write", path, () => statSync(path, { throwIfNoEntry: false }));
    const isDirect =
      existing && (!existing.isFile() || /^\/(dev\/(std|fd)|proc\/)/.test(resolve(path)));
    // Renaming over a symbolic link would replace the link.
    this.#finalPath = existing && !isDirect ? realpathSync(path) : path;
    const name = `.${basename(path)}.${process.pid}.${Math.random().toString(36).slice(2)}.part`;
    this.#temporaryPath = isDirect ? undefined : join(dirname(this.#finalPath), name);
    this.#descriptor = onFile("write", path, () =>
      openSync(this.#temporaryPath ?? path, isDirect ? "a" : "w"),
    );
    unfinished.add(this);
    if (!hasExitHandler) {
      process.once("exit", () => {
        for (const file of unfinished) file.discard();
      });
    }
    hasExitHandler = true;
  }

  write(data: string | Uint8Array): void {
    if (typeof data === "string") this.#pending += data;
    if (typeof data !== "string" || this.#pending.length >= FLUSH_UNITS) this.#flush();
    if (typeof data !== "string") this.#writeAll(data);
  }

  #flush(): void {
    this.#writeAll(Buffer.from(this.#pending));
    this.#pending = "";
  }

  #writeAll(bytes: Uint8Array): void {
    onFile("write", this.path, () => {
      for (let done = 0; done < bytes.length; ) done += writeSync(this.#descriptor, bytes, done);
    });
  }

  commit(): void {
    this.#flush();
    const from = this.#temporaryPath;
    if (from) onFile("write", this.path, () => renameSync(from, this.#finalPath));
    unfinished.delete(this);
    closeSync(this.#descriptor);
  }

  /** Does nothing after `commit`. */
  discard(): void {
    if (!unfinished.delete(this)) return;
    closeSync(this.#descriptor);
    if (this.#temporaryPath) rmSync(this.#temporaryPath, { force: true });
  }
}

export function writeWholeFile(path: string, data: string | Uint8Array): void {
  const file = new OutputFile(path);
  try {
    file.write(data);
    file.commit();
  } finally {
    file.discard();
  }
}
