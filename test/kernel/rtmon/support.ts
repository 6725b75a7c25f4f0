import { join } from "node:path";
import { expect } from "vitest";
import type { RunOptions } from "../../../host/index.ts";
import { Event, KERNEL_TIMER_NAMES } from "../../../kernel/interface/events.ts";
import { scratch } from "../../support/cli.ts";
import { programOf } from "../../support/guest.ts";
import { runObserved } from "../../support/observe.ts";

export const MS = 1e6;
/** Guest expressions that start a process. */
export const sleeper = 'spawn("./sleeper.ts")';
export const hog = 'spawn("./hog.ts")';

const HELPERS = `
  function* show(value) { yield* print(JSON.stringify(value)); }
  function* command(name, ...args) { return (yield* waitpid(yield* spawn(name, args))).status; }`;
const RECORDS = [
  Event.Switch,
  Event.Migrate,
  Event.TimerStart,
  Event.TimerExpire,
  Event.TimerCancel,
  Event.Throttle,
  Event.Replenish,
];

/**
 * Runs a program's body. `files` are further programs' bodies, or whole files if they import.
 * What the guest passes to `show` comes back in `printed`.
 */
export async function tryGuest(
  body: string,
  options: RunOptions = {},
  files: Record<string, string> = {},
) {
  const all = {
    "main.ts": body,
    "sleeper.ts": "yield* pause();",
    "hog.ts": "yield* compute(Infinity);",
    ...files,
  };
  const texts = Object.entries(all).map(([name, text]) => [
    name,
    text.startsWith("import ") ? text : programOf(text) + HELPERS,
  ]);
  const cwd = scratch(Object.fromEntries(texts));
  const settings: RunOptions = { engine: "inline", check: true, cwd, ...options };
  const { result, records } = await runObserved(join(cwd, "main.ts"), settings, RECORDS);
  const local = (text: string) => text.replaceAll(`${cwd}/`, "");
  const printed = result.console.map((line) => {
    return /^[a-z_]+: |^[A-Za-z]+ {2}/.test(line) ? local(line) : JSON.parse(line);
  });
  const failures = result.failures.map(({ message }) => local(message));
  return { result, records, printed, failures };
}

/** Like `tryGuest`, for a run that must go well. */
export async function runGuest(...args: Parameters<typeof tryGuest>) {
  const outcome = await tryGuest(...args);
  expect(outcome.failures).toEqual([]);
  return outcome;
}

type Records = Awaited<ReturnType<typeof tryGuest>>["records"];

/** The modules' timers that the log leaves armed, each with its CPU. */
export function armedModuleTimers(records: Records) {
  const armed = new Map<number, number>();
  for (const { type, a, b, d } of records) {
    if (type === Event.TimerStart && !(b in KERNEL_TIMER_NAMES)) armed.set(a, d >> 8);
    else if (type === Event.TimerExpire || type === Event.TimerCancel) armed.delete(a);
  }
  return armed;
}

/** The nanoseconds that a task ran in each period from time 0, going by the switches alone. */
export function usageByPeriod(records: Records, pid: number, periodNs: number) {
  const usage: number[] = [];
  let sinceNs = 0;
  for (const record of records.filter(({ type }) => type === Event.Switch)) {
    while (record.pid === pid && sinceNs < record.timeNs) {
      const period = Math.floor(sinceNs / periodNs);
      const endNs = Math.min(record.timeNs, (period + 1) * periodNs);
      usage[period] = (usage[period] ?? 0) + endNs - sinceNs;
      sinceNs = endNs;
    }
    if (record.c === pid) sinceNs = record.timeNs;
  }
  return usage;
}
