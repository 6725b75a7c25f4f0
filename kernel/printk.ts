// The kernel's message buffer. The host gets every line; `dmesg` shows the latest.
import { core } from "../machine/core.ts";
import { allocateInts, defineGlobals, definePerCpu, FLOAT, INT, perCpu } from "../machine/ram.ts";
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

function printAt(timeNs: number, message: string): void {
  const micros = Math.floor(Math.max(timeNs, 0) / 1e3);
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

const THROTTLING_NOTICE = "sched: RT throttling activated";
/** When each CPU was first throttled, plus one. Guarded by its run queue's lock. */
const throttling = definePerCpu({ sinceNs: FLOAT });
const notice = defineGlobals({ isPrinted: INT });

/** Linux says so once. A core that runs ahead may not print, so that waits for `flushNotice`. */
export function noteThrottling(cpu: number): void {
  throttling.sinceNs[perCpu(cpu)] ||= core.nowNs + 1;
}

export function flushNotice(): void {
  let firstNs = Infinity;
  for (let cpu = 0; cpu < core.cpuCount; cpu++)
    firstNs = Math.min(firstNs, throttling.sinceNs[perCpu(cpu)] || Infinity);
  if (firstNs !== Infinity && Atomics.exchange(notice.isPrinted, 0, 1) === 0)
    printAt(firstNs - 1, THROTTLING_NOTICE);
}

export function printk(message: string): void {
  flushNotice();
  printAt(core.nowNs, message);
}

export function readKernelLog(shouldClear: boolean): string[] {
  flushNotice();
  return withLock(printkLock, () => {
    const kept: string[] = [];
    for (let n = ring.first[0]; n < ring.end[0]; n++) kept.push(loadText(lines[n % KEPT_LINES]));
    while (shouldClear && ring.first[0] < ring.end[0]) dropOldest();
    return kept;
  });
}
