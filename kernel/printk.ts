// The kernel's message buffer. The host gets every line; `dmesg` shows the latest.
import { core } from "../machine/core.ts";
import { allocateInts, defineGlobals, FLOAT } from "../machine/ram.ts";
import { freeText, loadText, storeKernelText } from "./heap.ts";
import { defineLock, Level, withLock } from "./spinlock.ts";
import { note } from "./trace.ts";

const KEPT_LINES = 4096;
const MAX_LINE_UNITS = 1000;

const printkLock = defineLock("printk", Level.Printk);
/** Guarded by `printkLock`. Line n is at `n % KEPT_LINES`. */
const lines = allocateInts(KEPT_LINES);
const ring = defineGlobals({ first: FLOAT, end: FLOAT });

function dropOldest(): void {
  freeText(lines[ring.first[0]++ % KEPT_LINES]);
}

export function printk(message: string): void {
  const micros = Math.floor(Math.max(core.nowNs, 0) / 1e3);
  const seconds = String(Math.floor(micros / 1e6)).padStart(5);
  const stamp = `[${seconds}.${String(micros % 1e6).padStart(6, "0")}]`;
  withLock(printkLock, () => {
    for (const text of message.replace(/\n$/, "").split("\n")) {
      const line = `${stamp} ${text}`.slice(0, MAX_LINE_UNITS);
      if (ring.end[0] - ring.first[0] === KEPT_LINES) dropOldest();
      lines[ring.end[0]++ % KEPT_LINES] = storeKernelText(line);
      note({ kind: "printk", line });
    }
  });
}

export function readKernelLog(shouldClear: boolean): string[] {
  return withLock(printkLock, () => {
    const kept: string[] = [];
    for (let n = ring.first[0]; n < ring.end[0]; n++) kept.push(loadText(lines[n % KEPT_LINES]));
    while (shouldClear && ring.first[0] < ring.end[0]) dropOldest();
    return kept;
  });
}
