import { describe, expect, test } from "vitest";
import { run } from "../../host/index.ts";
import { runBody } from "../support/guest.ts";

describe.each(["inline", "threads", "live"] as const)("field case 1, on %s", (engine) => {
  test("tasks pinned straight after their creation each run on their CPU", async () => {
    const { console, failures } = await runBody(
      `const go = new Semaphore(), threads = [];
       for (const cpu of [0, 1, 2, 3]) {
         threads.push(yield* startThread(function* () { yield* go.wait(); yield* compute(ms(1)); return yield* sched_getcpu(); }));
         yield* sched_setaffinity(threads[cpu].tid, [cpu]);
       }
       for (const _ of threads) yield* go.post();
       for (const thread of threads) yield* print(yield* thread.join());`,
      { engine },
    );
    expect([console, failures]).toEqual([["0", "1", "2", "3"], []]);
  });

  test("a task that pins itself to an idle CPU is there when the call returns", async () => {
    const body =
      "for (const cpu of [1, 0]) { yield* sched_setaffinity(0, [cpu]); yield* print(yield* sched_getcpu()); }";
    expect((await runBody(body, { engine })).console).toEqual(["1", "0"]);
  });
});

test("a signal handler interrupts a computation, which then goes on for exactly the rest", async () => {
  const { console } = await runBody(
    `yield* sigaction(Signal.SIGUSR1, function* () { yield* print("handler", yield* now()); yield* compute(ms(1)); });
     const pid = yield* getpid();
     yield* startThread(function* () { yield* sleep(ms(3)); yield* kill(pid, Signal.SIGUSR1); });
     yield* compute(ms(10));
     yield* print(yield* now(), yield* cpuTime());`,
  );
  expect(console).toEqual(["handler 3000000", "11000000 11000000"]);
});

test("computeUntil counts elapsed time, preempted or not", async () => {
  const { console } = await runBody(
    `yield* startThread(function* () { yield* sleep(ms(2)); yield* compute(ms(3)); }, { priority: 9 });
     yield* computeUntil(ms(10));
     yield* print(yield* now(), yield* cpuTime());`,
    { cpus: 1 },
  );
  expect(console).toEqual(["10000000 7000000"]);
});

test("a starved task dies the moment it is killed", async () => {
  const script =
    "taskset -c 1 chrt -f 50 hog & taskset -c 1 hog & sleep 1; kill $!; wait $!; echo $?";
  const { console, durationMs } = await run({ script }, { engine: "inline", check: true });
  expect([console.at(-1), durationMs]).toEqual(["143", 1000]);
});

test("time is exact to the nanosecond after 100 days, and idling costs nothing", async () => {
  const { console } = await runBody(
    "yield* sleep(seconds(8_640_000)); yield* compute(1); yield* print(yield* now());",
  );
  expect(console).toEqual(["8640000000000001"]);
});

test("an endless workload stops after an hour", async () => {
  const { end, durationMs, tasks } = await run(
    { script: "periodic 40 250 1" },
    { engine: "inline" },
  );
  expect([end, durationMs, tasks.at(-1)?.jobs]).toEqual(["limit", 3_600_000, 14_400]);
});

test.each([
  ["overhead.context_switch_ns", 10.001],
  ["overhead.interrupt_ns", 10.001],
  ["overhead.timer_latency_ns", 10.001],
  ["overhead.ipi_ns", 10],
  ["overhead.migration_ns", 10],
])("%s=1000 gives a lone task a response of %f ms", async (name, responseMs) => {
  const taskSet = { cpus: 1, duration: "1s", tasks: [{ C: 10, T: 100 }] };
  const { tasks, failures } = await run(taskSet, {
    engine: "inline",
    check: true,
    sysctls: { [name]: 1000 },
  });
  expect([tasks[0].responseMs?.max, failures]).toEqual([responseMs, []]);
});

test("a migration costs an IPI and the move", async () => {
  const sysctls = { "overhead.ipi_ns": 300, "overhead.migration_ns": 20 };
  const body =
    "yield* compute(1000); yield* sched_setaffinity(0, [1]); yield* print(yield* now());";
  expect((await runBody(body, { sysctls })).console).toEqual(["1320"]);
});

test("a task that never runs misses every deadline that has passed", async () => {
  const taskSet = {
    cpus: 1,
    duration: "95ms",
    tasks: [
      { C: 1, T: 1 },
      { C: 1, T: 10 },
    ],
  };
  const { tasks } = await run(taskSet, { engine: "inline" });
  expect(tasks).toMatchObject([
    { misses: 0, starved: false },
    { jobs: 0, misses: 9, starved: true },
  ]);
});

test("on 64 cores, each of 64 hogs gets a whole one", async () => {
  const script = "for n in $(seq 64); do hog & done";
  const options = { engine: "inline", cpus: 64, check: true, duration: "1s" } as const;
  const { tasks, failures } = await run({ script }, options);
  const hogs = tasks.filter(({ name }) => name === "hog");
  expect([hogs.map(({ cpuMs }) => cpuMs), failures]).toEqual([Array(64).fill(1000), []]);
});

test.each(["inline", "threads"] as const)(
  "a sleeper that is moved off a CPU that runs ahead wakes on time, on %s",
  async (engine) => {
    const script =
      "taskset -pc 0 $$; periodic 1 10 1 & periodic 1 100 1 & sleep 0.055; taskset -pc 2 $!; sleep 1";
    const { tasks, failures } = await run({ script }, { engine, check: true });
    expect(failures).toEqual([]);
    expect(tasks.findLast(({ name }) => name === "periodic")).toMatchObject({
      jobs: 11,
      ranOn: [1, 2],
      responseMs: { min: 1, max: 2 },
    });
  },
);

test("a program may be refused many times by a small task table, and goes on", async () => {
  const body = `yield* writeSysctl("kernel.threads-max", 4);
    let refusals = 0;
    for (let n = 0; n < 100; n++) if ((yield* spawn("sleep", [1])) < 0 && errno() === Errno.EAGAIN) refusals++;
    yield* print(refusals);`;
  const { console, failures } = await runBody(body);
  expect([console, failures]).toEqual([["98"], []]);
});
