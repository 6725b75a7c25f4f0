// The timers that programs make.
import fc from "fast-check";
import { describe, expect, test } from "vitest";
import type { RunOptions } from "../../host/index.ts";
import { outputOf, runBody } from "../support/guest.ts";
import { depth } from "../support/slow.ts";

const PRELUDE = `const { SIGRTMIN, SIGALRM } = Signal;
  const { CLOCK_MONOTONIC, CLOCK_PROCESS_CPUTIME_ID, CLOCK_THREAD_CPUTIME_ID } = Clock;
  const every = (intervalNs) => ({ valueNs: intervalNs, intervalNs });
  const nowMs = function* () { return (yield* now()) / 1e6; };
  const error = () => Object.keys(Errno).find((name) => Errno[name] === errno());
  yield* sigprocmask(SignalMask.SIG_BLOCK, [SIGRTMIN]);`;

const linesOf = (body: string, options?: RunOptions) => outputOf(PRELUDE + body, options);

describe.each(["inline", "threads", "cores"] as const)("on %s", (engine) => {
  test("a periodic timer keeps its phase, and counts the expiries that were missed", async () => {
    const body = `const timer = yield* timer_create(CLOCK_MONOTONIC, { signal: SIGRTMIN, value: 7 });
      yield* timer_settime(timer, every(ms(10)));
      for (const workMs of [35, 0, 0]) {
        const { code, value, overrun } = yield* sigtimedwait([SIGRTMIN]);
        yield* print(yield* nowMs(), code, value, overrun, yield* timer_getoverrun(timer));
        yield* compute(ms(workMs));
      }`;
    expect(await linesOf(body, { engine })).toEqual(["10 -2 7 0 0", "45 -2 7 2 2", "50 -2 7 0 0"]);
  });

  test("a timerfd counts them too, and setting it moves a waiting reader", async () => {
    const body = `const fd = yield* timerfd_create(CLOCK_MONOTONIC);
      yield* timerfd_settime(fd, every(ms(10)));
      yield* compute(ms(35));
      yield* print(fd, yield* timerfd_read(fd), yield* timerfd_gettime(fd));
      yield* startThread(function* () {
        yield* sleep(ms(1));
        yield* timerfd_settime(fd, { valueNs: ms(38) }, TimerFlag.TIMER_ABSTIME);
      });
      yield* print(yield* timerfd_read(fd), yield* nowMs(), yield* timerfd_gettime(fd));`;
    expect(await linesOf(body, { engine })).toEqual([
      "3 3 { valueNs: 5000000, intervalNs: 10000000 }",
      "1 38 { valueNs: 0, intervalNs: 0 }",
    ]);
  });
});

test("a thread's clock stands still while it sleeps or is preempted", async () => {
  const body = `yield* sigaction(SIGALRM, function* () { yield* print(yield* nowMs(), yield* cpuTime()); });
    yield* timer_settime(yield* timer_create(CLOCK_THREAD_CPUTIME_ID), every(ms(4)));
    yield* compute(ms(3)); yield* sleep(ms(10));
    yield* startThread(() => compute(ms(5)), { priority: 9 });
    yield* compute(ms(6));`;
  expect(await linesOf(body, { cpus: 1 })).toEqual(["19 4000000", "23 8000000"]);
});

test("a process's clock adds up its threads, and its timer is late by less than 1 ns a CPU", async () => {
  const thread = fc.tuple(fc.nat(5e6), fc.integer({ min: 1, max: 9e6 }));
  const property = fc.asyncProperty(
    fc.array(thread, { minLength: 1, maxLength: 6 }),
    fc.integer({ min: 1, max: 4 }),
    fc.integer({ min: 1, max: 100 }),
    async (threads, cpus, percent) => {
      const totalNs = threads.reduce((sum, [, workNs]) => sum + workNs, 0);
      const valueNs = Math.ceil((totalNs * percent) / 100);
      const body = `const timer = yield* timer_create(CLOCK_PROCESS_CPUTIME_ID, { signal: SIGRTMIN });
        yield* timer_settime(timer, { valueNs: ${valueNs} });
        for (const [sleepNs, workNs] of ${JSON.stringify(threads)})
          yield* startThread(function* () { yield* sleep(sleepNs); yield* compute(workNs); });
        yield* sched_setscheduler(0, Policy.SCHED_FIFO, 9);
        yield* sigwait([SIGRTMIN]);
        yield* print(yield* clock_gettime(CLOCK_PROCESS_CPUTIME_ID));`;
      const lateNs = Number((await linesOf(body, { cpus }))[0]) - valueNs;
      expect(lateNs).toBeGreaterThanOrEqual(0);
      expect(lateNs).toBeLessThan(cpus);
    },
  );
  await fc.assert(property, { seed: 1, numRuns: depth(12, 150) });
});

test("alarm gives what was left, and by default kills", async () => {
  const { console, tasks, durationMs } = await runBody(
    `yield* alarm(5); yield* sleep(ms(1400));
     yield* print(yield* alarm(1), yield* getitimer(Itimer.ITIMER_REAL));
     yield* exec("sleep", [9]);`,
  );
  expect(console).toEqual(["4 { valueNs: 1000000000, intervalNs: 0 }"]);
  expect([tasks[0].exitStatus, durationMs]).toEqual([142, 2400]);
});

test.each([
  ["ITIMER_VIRTUAL", 26],
  ["ITIMER_PROF", 27],
])("%s counts CPU time", async (which, signal) => {
  const body = `yield* sigaction(${signal}, function* (_, { code }) { yield* print(code, yield* nowMs()); });
    yield* setitimer(Itimer.${which}, every(ms(2)));
    yield* sleep(ms(10)); yield* compute(ms(5));`;
  expect(await linesOf(body)).toEqual(["128 12", "128 14"]);
});

test("a timer of 1 ns floods nothing, whether its signal is blocked or ignored", async () => {
  const body = `yield* sigaction(SIGALRM, "ignore");
    for (const signal of [SIGRTMIN, SIGALRM])
      yield* timer_settime(yield* timer_create(CLOCK_MONOTONIC, { signal }), every(1));
    yield* sleep(seconds(1));
    yield* print((yield* sigtimedwait([SIGRTMIN])).overrun);`;
  expect(await linesOf(body)).toEqual(["999999999"]);
});

test("a timer without a signal can be read, and a deleted one sends nothing", async () => {
  const body = `const [silent, deleted] = [yield* timer_create(1, { signal: 0 }), yield* timer_create(1)];
    for (const timer of [silent, deleted]) yield* timer_settime(timer, every(ms(10)));
    yield* timer_delete(deleted);
    yield* sleep(ms(23));
    yield* print(yield* timer_settime(silent, {}), yield* timer_gettime(silent));`;
  expect(await linesOf(body)).toEqual([
    "{ valueNs: 7000000, intervalNs: 10000000 } { valueNs: 0, intervalNs: 0 }",
  ]);
});

test.each([
  ["timer_create(99)", "EINVAL"],
  ["timer_create(1, { signal: 65 })", "EINVAL"],
  ["timer_create(1, { tid: 1 })", "EINVAL"],
  ["timer_delete(0)", "EINVAL"],
  ["setitimer(3, {})", "EINVAL"],
  ["timerfd_create(CLOCK_THREAD_CPUTIME_ID)", "EINVAL"],
  ["timerfd_read(3)", "EBADF"],
  ["timerfd_read(yield* timerfd_create(1, TimerFlag.TFD_NONBLOCK))", "EAGAIN"],
  ["timer_settime(yield* (yield* startThread(() => timer_create(3))).join(), every(1))", "ESRCH"],
])("%s fails with %s", async (call, error) => {
  expect(await linesOf(`yield* print((yield* ${call}) ?? -1, error());`)).toEqual([`-1 ${error}`]);
});

test("RLIMIT_CPU sends SIGXCPU each second of all threads' time, and then kills", async () => {
  const { console, tasks, durationMs } = await runBody(
    `yield* sigaction(Signal.SIGXCPU, function* () { yield* print(yield* now()); });
     yield* prlimit(0, Resource.RLIMIT_CPU, { soft: 1, hard: 3 });
     yield* startThread(() => compute(Infinity));
     yield* compute(Infinity);`,
  );
  expect([console, tasks[0].exitStatus, durationMs]).toEqual([
    ["500000000", "1000000000"],
    137,
    1500,
  ]);
});

test("slack delays a fair task's wake-up to another timer's, or to its limit", async () => {
  const body = `yield* setTimerSlack(0, us(50));
    yield* sleepUntil(ms(1)); yield* print(yield* nowMs());
    yield* startThread(function* () { yield* sleepUntil(us(2020)); yield* print(yield* nowMs()); }, { priority: 1 });
    yield* sleepUntil(ms(2)); yield* print(yield* nowMs());
    yield* exec("cat", ["/proc/self/timerslack_ns"]);`;
  expect(await linesOf(body, { cpus: 1 })).toEqual(["1.05", "2.02", "2.02", "50000"]);
});

test("a wait that its timer will end is not taken for stuck when the run is cut off", async () => {
  const body = (valueNs: string) => `${PRELUDE}
    yield* startThread(function* () { for (;;) yield* sleep(ms(100)); });
    yield* timer_settime(yield* timer_create(1, { signal: SIGRTMIN }), { valueNs: ${valueNs} });
    yield* sigwait([SIGRTMIN]);`;
  expect((await runBody(body("seconds(9000)"), { duration: "1s" })).failures).toEqual([]);
  expect((await runBody(body("0"), { duration: "1s" })).failures).toMatchObject([
    { kind: "stuck" },
  ]);
});
