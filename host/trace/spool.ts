// Room on disk for data that must wait for its place in a file.
import { closeSync, openSync, readSync, unlinkSync, writeFileSync } from "node:fs";
import { onFile } from "../base/errors.ts";

/** Chunks of one size, in a file without a name, so that nothing is left if the process dies. */
export class Spool {
  readonly #outputPath: string;
  #descriptor: number | undefined;
  #chunks = 0;

  /** It is beside the output, because the temporary folder may be in memory. */
  constructor(outputPath: string) {
    this.#outputPath = outputPath;
  }

  /** Returns the chunk's number. */
  add(chunk: Uint8Array): number {
    onFile("write", this.#outputPath, () => {
      if (this.#descriptor === undefined) {
        const path = `${this.#outputPath}.${process.pid}.spool`;
        this.#descriptor = openSync(path, "w+");
        unlinkSync(path);
      }
      writeFileSync(this.#descriptor, chunk);
    });
    return this.#chunks++;
  }

  read(chunk: number, into: Uint8Array): void {
    onFile("write", this.#outputPath, () =>
      readSync(this.#descriptor ?? -1, into, 0, into.length, chunk * into.length),
    );
  }

  close(): void {
    if (this.#descriptor !== undefined) closeSync(this.#descriptor);
    this.#descriptor = undefined;
  }
}
