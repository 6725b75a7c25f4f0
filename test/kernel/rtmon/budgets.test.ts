import { describe, expect, test } from "vitest";
import { Errno } from "../../../kernel/abi/errno.ts";
import { Event, KERNEL_TIMER_NAMES } from "../../../kernel/interface/events.ts";
import { armedModuleTimers, hog, MS, runGuest, sleeper, usageByPeriod } from "./support.ts";

describe("the calls", () => {
  test.each(["inline", "live"] as const)(
    "tell the causes of failure apart on %s",
    async (engine) => {
      const calls = {
        "set_rtmon(9999, 1, 2)": Errno.ESRCH,
        "set_rtmon(-1, 1, 2)": Errno.ESRCH,
        "set_rtmon(1, 1, 2)": Errno.EPERM,
        "set_rtmon(0, 0, 2)": Errno.EINVAL,
        "set_rtmon(0, 3, 2)": Errno.EINVAL,
        "set_rtmon(0, 1, 10001)": Errno.EINVAL,
        "set_rtmon(0, 1.5, 2)": Errno.EINVAL,
        "syscall(450, 0, NaN, Infinity)": Errno.EINVAL,
        "cancel_rtmon(0)": Errno.ENOENT,
        "wait_until_next_period()": Errno.ENOENT,
        "syscall(450, 0, 10000, 10000)": 0,
        "set_rtmon(100, 1, 2)": Errno.EEXIST,
        "syscall(452, 0)": 0,
        "print_rtmon(1)": 0,
        "print_rtmon(-2)": Errno.ESRCH,
        "cancel_rtmon(9999)": Errno.ESRCH,
        "syscall(451, 100)": 0,
        "print_rtmon(-1)": 0,
        "syscall(453)": Errno.ENOENT,
      };
      const lines = Object.keys(calls).map((call) => `yield* show((yield* ${call}) && errno());`);
      const { printed } = await runGuest(lines.join("\n"), { engine });
      expect(printed).toEqual(Object.values(calls));
    },
  );

  test("print the running stretch from another core, in pid order, and nothing inherited", async () => {
    const { result } = await runGuest(`
      yield* sched_setaffinity(0, [0]);
      yield* set_rtmon(0, 1, 500);
      const busy = yield* ${hog};
      yield* sched_setaffinity(busy, [1]);
      yield* print_rtmon(busy);
      yield* set_rtmon(busy, 200, 1200);
      yield* sleep(us(87_900));
      yield* print_rtmon(-1);
      yield* sleepUntil(ms(1248));
      yield* print_rtmon(busy);`);
    expect(result.dmesg).toEqual([
      "[    0.000000] print_rtmon: PID 101, C 0 ms, T 0 ms, usage 0 ms",
      "[    0.087900] print_rtmon: PID 100, C 1 ms, T 500 ms, usage 0 ms",
      "[    0.087900] print_rtmon: PID 101, C 200 ms, T 1200 ms, usage 87 ms",
      "[    1.248000] print_rtmon: PID 101, C 200 ms, T 1200 ms, usage 48 ms",
    ]);
  });

  test("are commands, which give the reason for a failure", async () => {
    const { printed } = await runGuest(`
      for (const line of ["set_rtmon 100 5 10", "set_rtmon 100 5 10", "print_rtmon -1",
          "cancel_rtmon 100", "cancel_rtmon 100", "set_rtmon 100 x 1", "print_rtmon 7"])
        yield* show(yield* command(...line.split(" ")));`);
    expect(printed).toEqual([
      0,
      ...["set_rtmon: PID 100 has an rtmon already", 1],
      ...[0, 0, "cancel_rtmon: PID 100 has no rtmon", 1],
      ...["set_rtmon: invalid C argument: 'x'", 1],
      ...["print_rtmon: there is no task with PID 7", 1],
    ]);
  });
});

describe("enforcement", () => {
  const migrateHog = `
    const pid = yield* ${hog};
    yield* set_rtmon(pid, 20, 100);
    for (let turn = 0; (yield* now()) < ms(2990); turn++) {
      yield* sched_setaffinity(pid, [turn % 4]);
      yield* sleep(turn % 2 ? 3_333_333 : 1_666_667);
    }`;

  test("gives a hog exactly its budget while it migrates, and its timers follow it", async () => {
    const { records, result } = await runGuest(migrateHog);
    expect(usageByPeriod(records, 101, 100 * MS)).toEqual(Array(30).fill(20 * MS));
    expect(result.tasks[1]).toMatchObject({ throttles: 30, ranOn: [0, 1, 2, 3] });
    let hogCpu = 0;
    let expiries = 0;
    for (const { type, a, b, d, cpu } of records) {
      if (type === Event.Migrate && a === 101) hogCpu = d;
      if (type !== Event.TimerExpire || b in KERNEL_TIMER_NAMES) continue;
      expect(cpu).toBe(hogCpu);
      expiries++;
    }
    expect(expiries).toBe(59);
  });

  test("logs the same records on threads as on inline", async () => {
    const inline = await runGuest(migrateHog);
    const threads = await runGuest(migrateHog, { engine: "threads" });
    expect(threads.records).toEqual(inline.records);
  });

  test("goes on when the hog's CPU goes offline", async () => {
    const { records } = await runGuest(`
      const pid = yield* ${hog};
      yield* sched_setaffinity(pid, [1, 2]);
      yield* set_rtmon(pid, 20, 100);
      yield* sleep(ms(10));
      yield* setCpuOnline(1, false);
      yield* sleep(ms(140));
      yield* setCpuOnline(2, false);
      yield* sleep(ms(200));`);
    expect(usageByPeriod(records, 101, 100 * MS)).toEqual(Array(4).fill(20 * MS));
  });

  test.each([
    ["waits", 20, "yield* wait_until_next_period()"],
    ["sleeps", 20, "yield* sleep(ms(5)); yield* wait_until_next_period()"],
    ["moves", 20, "yield* sched_setaffinity(0, [job % 2]); yield* wait_until_next_period()"],
    ["signals", 20, "yield* kill(0, 0); yield* wait_until_next_period()"],
    ["fills its period", 100, "yield* wait_until_next_period()"],
  ])("never throttles a job that needs exactly C and then %s", async (_, cost, then) => {
    const { printed, result } = await runGuest(`
      yield* set_rtmon(0, ${cost}, 100);
      for (let job = 0; job < 4; job++) { yield* compute(ms(${cost})); ${then}; yield* show(yield* now()); }`);
    expect(printed).toEqual([100, 200, 300, 400].map((time) => time * MS));
    expect(result.tasks[0].throttles).toBe(0);
  });

  test.each(["", "yield* kill(0, 0);", "yield* sleep(ms(5));"])(
    "throttles one nanosecond more, also after a pause: %s",
    async (pause) => {
      const { printed, result } = await runGuest(`
        yield* set_rtmon(0, 20, 100);
        yield* compute(ms(20)); ${pause} yield* compute(1);
        yield* show(yield* now());`);
      expect(printed).toEqual([100 * MS + 1]);
      expect(result.tasks[0].throttles).toBe(1);
    },
  );

  test("holds a task that spins on a lock to its budget too", async () => {
    const { records } = await runGuest(`
      const lock = new Spinlock();
      yield* lock.lock();
      const spinner = yield* startThread(function* () {
        yield* set_rtmon(0, 20, 100);
        yield* lock.lock();
        yield* lock.unlock();
      });
      yield* sleepUntil(ms(250));
      yield* lock.unlock();
      yield* spinner.join();`);
    expect(usageByPeriod(records, 101, 100 * MS).slice(0, 2)).toEqual([20 * MS, 20 * MS]);
  });

  test("never throttles a hog whose budget is its period", async () => {
    const { result } = await runGuest("yield* set_rtmon(0, 7, 7); yield* compute(ms(100));");
    expect(result).toMatchObject({ durationMs: 100, tasks: [{ throttles: 0 }] });
  });

  test("when off, counts and traces each period's overrun", async () => {
    const { records, result } = await runGuest(
      "yield* set_rtmon(0, 20, 100); yield* compute(ms(250));",
      { sysctls: { "rtmon.enforce": 0 } },
    );
    const ofType = (wanted: number) => records.filter(({ type }) => type === wanted);
    expect(result).toMatchObject({ durationMs: 250, tasks: [{ throttles: 3 }] });
    expect(ofType(Event.Throttle).map(({ timeNs, b, d }) => [timeNs / MS, b / MS, d])).toEqual([
      [20, 20, 1],
      [120, 20, 1],
      [220, 20, 1],
    ]);
    expect(ofType(Event.Replenish).map(({ timeNs, b }) => [timeNs / MS, b / MS])).toEqual([
      [0, 20],
      [100, 20],
      [200, 20],
      [250, 0],
    ]);
  });

  test("after an overrun skips releases, and has not drifted 10,000 periods later", async () => {
    const { printed } = await runGuest(
      `
      yield* sched_setscheduler(0, Policy.SCHED_FIFO, 50);
      yield* set_rtmon(0, 1, 2);
      yield* sched_setscheduler(yield* spawn("./high.ts"), Policy.SCHED_FIFO, 60);
      const ends = [];
      let offGrid = 0;
      for (let job = 0; job < 10_000; job++) {
        yield* compute(ms(1));
        ends.push((yield* now()) / 1e6);
        yield* wait_until_next_period();
        if ((yield* now()) % ms(2) !== 0) offGrid++;
      }
      yield* show([ends.slice(0, 4), ends.at(-1), offGrid]);`,
      { cpus: 1 },
      { "high.ts": "yield* compute(ms(6)); yield* sleepUntil(ms(10)); yield* compute(ms(6));" },
    );
    expect(printed).toEqual([[[7, 9, 17, 19], 19 + 2 * 9996, 0]]);
  });
});

describe("the end of monitoring", () => {
  // The race of a teardown with a callback, aimed at rtmon's own cancel and exit.
  // At 0 the task is ready, at 5 running, at 10 its budget timer is due, at 50 it is held, and at
  // 100 its period timer is due. A computation ends before the timers of its instant fire.
  const moments = [0, 5, 10, 50, 100];
  const tasks = {
    hog: "yield* compute(Infinity);",
    waiter: "yield* compute(ms(6)); yield* wait_until_next_period(); yield* compute(Infinity);",
  };
  const endings = {
    cancel: "yield* cancel_rtmon(pid);",
    kill: "yield* kill(pid, 9);",
    "a move and a kill": "yield* sched_setaffinity(pid, [2]); yield* kill(pid, 9);",
  };
  const cases = Object.keys(tasks).flatMap((task) => Object.keys(endings).map((by) => [task, by]));

  test.each(cases)("of a %s by %s leaves nothing behind, at any moment", async (task, by) => {
    const { printed, records } = await runGuest(
      `
      yield* sched_setaffinity(0, [0]);
      for (const moment of [${moments}]) {
        const pid = yield* spawn("./task.ts");
        yield* sched_setaffinity(pid, [1]);
        yield* set_rtmon(pid, 10, 100);
        yield* compute(ms(moment));
        ${endings[by as keyof typeof endings]}
        const admission = yield* set_rtmon(0, 1, 1);
        yield* cancel_rtmon(0);
        yield* sleep(ms(1));
        yield* show([admission, (yield* taskInfo(pid)).state]);
        yield* kill(pid, 9);
      }`,
      {},
      { "task.ts": tasks[task as keyof typeof tasks] },
    );
    expect(printed).toEqual(moments.map(() => [0, by === "cancel" ? "R" : "Z"]));
    expect(armedModuleTimers(records).size).toBe(0);
  });

  test("fails the wait of a task that is waiting", async () => {
    const { printed } = await runGuest(
      `const pid = yield* spawn("./waiter.ts");
       yield* sleep(ms(3));
       yield* cancel_rtmon(pid);
       yield* waitpid(pid);`,
      {},
      {
        "waiter.ts": `yield* set_rtmon(0, 1, 50);
          yield* show([yield* wait_until_next_period(), errno(), yield* now()]);`,
      },
    );
    expect(printed).toEqual([[-1, Errno.ENOENT, 3 * MS]]);
  });

  test("by rmmod frees every task, and insmod starts afresh", async () => {
    const { printed, records } = await runGuest(`
      const [busy, idle] = [yield* ${hog}, yield* ${sleeper}];
      yield* set_rtmon(busy, 1, 100);
      yield* set_rtmon(idle, 90, 100);
      yield* sleep(ms(5));
      yield* show([(yield* taskInfo(busy)).state, yield* command("rmmod", "rtmon")]);
      yield* show([(yield* taskInfo(busy)).state, yield* set_rtmon(0, 1, 1), errno()]);
      yield* show([yield* command("insmod", "rtmon"), yield* set_rtmon(0, 1, 1)]);`);
    expect(printed).toEqual([
      ["D", 0],
      ["R", -1, Errno.ENOSYS],
      [0, 0],
    ]);
    expect(armedModuleTimers(records).size).toBe(0);
  });
});
