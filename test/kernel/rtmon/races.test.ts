import { expect, test } from "vitest";
import { Event } from "../../../kernel/interface/events.ts";
import { depth, slowTest } from "../../support/slow.ts";
import { armedModuleTimers, runGuest } from "./support.ts";

const CPUS = 4;

/** Each core's actor keeps victims of its own, and acts on the youngest pids of all cores. */
function torture(operations: number, extra = "") {
  const files = {
    "victim.ts": `
      for (let job = 0; ; job++) {
        yield* compute(us(100 + 400 * (job % 4)));
        if ((yield* wait_until_next_period()) < 0) yield* sleep(us(300));
      }`,
    "pinned.ts": `yield* sched_setaffinity(0, [Number(args[0])]); yield* exec("./actor.ts", args);`,
    "actor.ts": `
      let state = 1 + Number(args[0]);
      const draw = (count) => (state = (state * 48271) % 2147483647) % count;
      const done = { set: 0, cancel: 0, kill: 0, migrate: 0 };
      const own = new Set();
      let newest = 0;
      while (!(yield* taskInfo(100 + ${CPUS}))) yield* sleep(ms(1));
      for (let turn = 0; turn < ${operations / CPUS}; turn++) {
        for (let child; (child = yield* waitpid(-1, WaitFlag.WNOHANG)); ) own.delete(child.pid);
        if (own.size < 3) own.add((newest = yield* spawn("./victim.ts")));
        const pid = draw(2) ? [...own][draw(own.size)] : Math.max(newest + 4 - draw(12), 101 + ${CPUS});
        const kind = draw(20);
        if (kind < 8) done.set += 1 + (yield* set_rtmon(pid, 1, 2 + draw(8)));
        else if (kind < 11) done.cancel += 1 + (yield* cancel_rtmon(pid));
        else if (kind < 12) done.kill += 1 + (yield* kill(pid, 9));
        else done.migrate += 1 + (yield* sched_setaffinity(pid, [draw(${CPUS}), draw(${CPUS})]));
        if (draw(16) === 0) yield* sleep(us(draw(600)));
        ${extra}
      }
      for (const pid of own) { yield* kill(pid, 9); yield* waitpid(pid); }
      yield* show(done);`,
  };
  // Victims wait until the last actor has started, so that no victim's pid is an actor's.
  const main = `
    yield* sched_setaffinity(0, [0]);
    yield* sched_setscheduler(0, Policy.SCHED_FIFO | SCHED_RESET_ON_FORK, 50);
    for (let cpu = 0; cpu < ${CPUS}; cpu++) yield* spawn("./pinned.ts", [cpu]);
    while (yield* waitpid());
    yield* print_rtmon(-1);`;
  return runGuest(main, { engine: "live", cpus: CPUS }, files);
}

slowTest(
  "100,000 random operations from all cores leak no timer",
  { timeout: 120_000 },
  async () => {
    const { printed, records, result } = await torture(100_000);
    expect(printed).toHaveLength(CPUS);
    for (const done of printed)
      expect(Math.min(...Object.values<number>(done))).toBeGreaterThan(100);
    expect(records.some(({ type }) => type === Event.Throttle)).toBe(true);
    expect(armedModuleTimers(records).size).toBe(0);
    expect(result).toMatchObject({ end: "finished", dmesg: [] });
  },
);

test("nor do they while rtmon is unloaded and loaded", { timeout: 120_000 }, async () => {
  const reload = `if (draw(100) === 0) for (const name of ["rmmod", "insmod"]) yield* command(name, "rtmon");`;
  const { records, result } = await torture(depth(2000, 12_000), reload);
  expect(armedModuleTimers(records).size).toBe(0);
  expect(result).toMatchObject({ end: "finished", dmesg: [] });
});
