import fc from "fast-check";
import { expect, test } from "vitest";
import {
  Cancel,
  cancelTimer,
  forwardTimer,
  initTimer,
  isTimerArmed,
  moveTimer,
  startTimer,
  timer,
  timerHandlers,
  timerOfModules,
  tryCancelTimer,
} from "../../kernel/hrtimer.ts";
import type { BootConfig } from "../../kernel/interface/config.ts";
import { TimerMode } from "../../kernel/interface/events.ts";
import { core } from "../../machine/core.ts";
import { setCpuOnline, sleep } from "../../userland/index.ts";
import { type Body, inKernel, runClean, runHere } from "./support.ts";

const HANDLER = 500;

/** Runs a machine for 1000 ns after `setUp`. Gives [timer, time, CPU] for each expiry. */
function expiriesOf(
  setUp: (timers: number[]) => void,
  callback: (x: number) => boolean = () => false,
  { afterwards, ...options }: Partial<BootConfig> & { afterwards?: Body } = {},
) {
  const expiries: number[][] = [];
  const timers = Array.from({ length: 40 }, (_, index) => timerOfModules(200 + index));
  const expire = (x: number) => {
    expiries.push([timer.owner[x], core.nowNs, core.cpu]);
    return callback(x);
  };
  timerHandlers[HANDLER] = { name: "test", expire };
  runClean(function* () {
    yield* inKernel(() => {
      for (const [index, x] of timers.entries()) initTimer(x, HANDLER, index);
      setUp(timers);
    });
    if (afterwards) yield* afterwards();
    yield* sleep(1000);
  }, options);
  return expiries;
}

test("timers fire by expiry and then by order of arming, whatever was restarted or cancelled", () => {
  const change = fc.tuple(fc.nat(39), fc.option(fc.integer({ min: 1, max: 30 })));
  const property = fc.property(fc.array(change, { maxLength: 150, size: "max" }), (changes) => {
    const armed = new Map<number, number>();
    const expiries = expiriesOf((timers) => {
      for (const [index, expiryNs] of changes) {
        const outcome = armed.delete(index) ? Cancel.Removed : Cancel.NotArmed;
        if (expiryNs === null) expect(cancelTimer(timers[index])).toBe(outcome);
        else {
          startTimer(timers[index], expiryNs, TimerMode.Abs, 0);
          armed.set(index, expiryNs);
        }
      }
    });
    const expected = [...armed].sort((one, other) => one[1] - other[1]);
    expect(expiries).toEqual(expected.map((expiry) => [...expiry, 0]));
  });
  fc.assert(property, { seed: 1, numRuns: 60 });
});

test("a relative time counts from now, and a time in the past fires at once", () => {
  const expiries = expiriesOf(
    ([x]) => startTimer(x, 100, TimerMode.Abs, 0),
    (x) => {
      if (timer.owner[x] !== 0) return false;
      startTimer(timerOfModules(201), 30, TimerMode.Rel, 0);
      startTimer(timerOfModules(202), 30, TimerMode.Abs, 0);
      return false;
    },
  );
  expect(expiries.map(([index, timeNs]) => [index, timeNs])).toEqual([
    [0, 100],
    [2, 100],
    [1, 130],
  ]);
});

test.each([
  [7, [307, 607, 907], [1, 1, 1]],
  [350, [650], [2]],
])(
  "with interrupts %i ns late, a forwarded timer stays on its grid and counts overruns",
  (latencyNs, timesNs, periods) => {
    const forwarded: number[] = [];
    const expiries = expiriesOf(
      ([x]) => startTimer(x, 300, TimerMode.Abs, 0),
      (x) => {
        forwarded.push(forwardTimer(x, 300));
        expect(timer.expiryNs[x] % 300).toBe(0);
        return timer.expiryNs[x] < 900 + (latencyNs < 300 ? 1 : 0);
      },
      { sysctls: { "overhead.timer_latency_ns": latencyNs } },
    );
    expect(expiries.map(([, timeNs]) => timeNs)).toEqual(timesNs);
    expect(forwarded).toEqual(periods);
  },
);

test("forwarding leaves an armed timer as it is", () => {
  const expiries = expiriesOf(([x]) => {
    startTimer(x, 0, TimerMode.Abs, 0);
    expect(forwardTimer(x, 100)).toBe(0);
  });
  expect(expiries).toEqual([[0, 0, 0]]);
});

test("in its callback a timer is running, and a start there wins over the result", () => {
  const expiries = expiriesOf(
    ([x]) => startTimer(x, 10, TimerMode.Abs, 0),
    (x) => {
      expect([tryCancelTimer(x), isTimerArmed(x)]).toEqual([Cancel.Running, false]);
      if (core.nowNs === 10) startTimer(x, 50, TimerMode.Pinned, 1);
      return core.nowNs === 10;
    },
    { cpus: 2 },
  );
  expect(expiries).toEqual([
    [0, 10, 0],
    [0, 50, 1],
  ]);
});

test("only a pinned timer fires on an isolated CPU, and a moved one keeps its expiry", () => {
  const setUp = ([pinned, free, moved]: number[]) => {
    startTimer(pinned, 10, TimerMode.Pinned, 2);
    startTimer(free, 20, TimerMode.Abs, 2);
    startTimer(moved, 30, TimerMode.Pinned, 0);
    moveTimer(moved, 1);
  };
  expect(expiriesOf(setUp, undefined, { cpus: 3, isolated: [2] })).toEqual([
    [0, 10, 2],
    [1, 20, 0],
    [2, 30, 1],
  ]);
});

test("a CPU that goes offline hands over even its pinned timers", () => {
  const expiries = expiriesOf(([x]) => startTimer(x, 10, TimerMode.Pinned, 1), undefined, {
    cpus: 2,
    afterwards: () => setCpuOnline(1, false),
  });
  expect(expiries).toEqual([[0, 10, 0]]);
});

test("a callback that waits for itself is a panic", () => {
  timerHandlers[HANDLER] = { name: "test", expire: (x) => cancelTimer(x) === 0 };
  const main = function* () {
    yield* inKernel(() => {
      initTimer(timerOfModules(200), HANDLER, 0);
      startTimer(timerOfModules(200), 10, TimerMode.Abs, 0);
    });
    yield* sleep(1000);
  };
  expect(runHere(main, { mayPanic: true }).failures[0].message).toMatch(/waits for itself/);
});
