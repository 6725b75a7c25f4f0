import { describe, expect, test } from "vitest";
import { run } from "../../host/index.ts";
import { createWatchdog, type ThreadUsage, usageOf } from "../../host/run/watchdog.ts";
import { Alarm, BUS_BYTES, viewBus, WorkerWord } from "../../machine/bus.ts";
import { cli, rtemuProcess, scratch } from "../support/cli.ts";
import { programOf, runBody } from "../support/guest.ts";
import { slowTest } from "../support/slow.ts";
import { start } from "../sweep/support.ts";

const JS_WORK = `
  let x = 1;
  for (let i = 0, n = Number(args[0]) * 1e6; i < n; i++) x = (Math.imul(x, 1103515245) + 12345) | 0;
  yield* compute(ms(1));
  yield* print("answer", x);`;

describe("loops", () => {
  const sysctls = { "guest.max_loop_rounds": 1000 };

  test("may go round exactly as often as the limit says, after each call", async () => {
    const { console, failures } = await runBody(
      "for (const n of [999, 999, 1000]) { for (let i = 0; i < n; i++); yield* print(n); }",
      { sysctls },
    );
    expect([console, failures[0].kind]).toEqual([["999", "999"], "runaway"]);
    expect(failures[0].message).toMatch(/line 1 has gone round 1,000 times.*guest.max_loop_rounds/);
  });

  test("cannot catch their way out", async () => {
    const { failures } = await runBody("for (;;) try { for (;;); } catch {}", { sysctls });
    expect(failures[0].kind).toBe("runaway");
  });

  slowTest("that are slow die alone, for their CPU time", async () => {
    const cwd = scratch({ "slow.ts": programOf("for (;;) 'x'.repeat(1e5).split('');") });
    const options = { cwd, sysctls: { "guest.hang_timeout_ms": 200 } };
    const { console, failures } = await run({ script: "./slow.ts; echo $?" }, options);
    expect(console.at(-1)).toBe("137");
    expect(failures[0].message).toMatch(/line 1 has run for 0.2 s of the host's CPU time/);
  });

  slowTest("get their answer on a host that gives them a twentieth of a CPU", async () => {
    const cwd = scratch({ "p.js": programOf(`yield* print("start"); ${JS_WORK}`) });
    const limit = ["--sysctl", "guest.hang_timeout_ms=2000", "--engine", "inline"];
    const running = start(process.execPath, [cli, "run", "p.js", "70", ...limit], cwd);
    const pause = (ms: number) => new Promise((resolve) => setTimeout(resolve, ms));
    for (let round = 0; round < 35 && running.child.exitCode === null; ) {
      await pause(10);
      if (!running.output.includes("start")) continue;
      running.child.kill("SIGSTOP");
      await pause(190);
      running.child.kill("SIGCONT");
      round++;
    }
    expect([await running.ended, running.output]).toEqual([
      0,
      expect.stringContaining("answer 299386497"),
    ]);
  });

  slowTest("are not limited under a debugger", async () => {
    const body =
      "for (let i = 0; i < 5000; i++); Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 1800);";
    const limits = [
      "--sysctl",
      "guest.hang_timeout_ms=100",
      "--sysctl",
      "guest.max_loop_rounds=1000",
    ];
    const args = ["--inspect=127.0.0.1:0", cli, "run", "p.js", ...limits];
    expect(await start(process.execPath, args, scratch({ "p.js": programOf(body) })).ended).toBe(0);
  });
});

describe("the watchdog, with a limit of 8 s,", () => {
  /** Polls a worker that takes no step. Gives the polls until the alarm, and until the end. */
  function pollsUntilHang(usageAt: (poll: number) => ThreadUsage, isDebugged = false) {
    const bus = viewBus(new SharedArrayBuffer(BUS_BYTES));
    bus.hangTimeoutMs[0] = 8000;
    bus.workers[WorkerWord.Activity] = 100;
    let [poll, alarmAt, hangAt] = [0, Infinity, Infinity];
    const watch = createWatchdog({
      bus,
      worker: 0,
      usage: () => usageAt(poll),
      isDebugged: () => isDebugged,
      onHang: () => (hangAt = Math.min(hangAt, poll)),
    });
    for (; poll < 5000; poll++) {
      watch();
      if (bus.workers[WorkerWord.Alarm] & Alarm.Overdue) alarmAt = Math.min(alarmAt, poll);
    }
    return [alarmAt, hangAt];
  }
  const running = (msPerPoll: number) => (poll: number) => ({
    cpuMs: poll * msPerPoll,
    leastShare: 0,
  });

  test("counts the CPU time that a worker gets", () => {
    expect(pollsUntilHang(running(100))).toEqual([81, 91]);
    expect(pollsUntilHang(running(5))).toEqual([1601, 1801]);
    expect(pollsUntilHang(running(0))).toEqual([Infinity, Infinity]);
  });

  test("counts the time for which a worker blocks itself", () => {
    expect(pollsUntilHang(() => ({ cpuMs: 0, leastShare: 1 }))).toEqual([80, 90]);
  });

  test("finds a blocked worker without /proc too, but later", () => {
    const { leastShare } = usageOf(undefined);
    expect(pollsUntilHang(() => ({ cpuMs: 0, leastShare }))).toEqual([800, 900]);
  });

  test("stands down for a debugger", () => {
    expect(pollsUntilHang(running(100), true)).toEqual([Infinity, Infinity]);
  });
});

describe("memory outside the heap, with a limit of 16 MB", () => {
  /** In a process of its own, as a kept thread has other machines' garbage. */
  async function runScript(script: string, files: Record<string, string>, engine = "inline") {
    const args = [
      "run",
      "s.sh",
      "--json",
      "--engine",
      engine,
      "--sysctl",
      "guest.max_buffer_mb=16",
    ];
    const { stdout } = await rtemuProcess(args, { cwd: scratch({ "s.sh": script, ...files }) });
    return JSON.parse(stdout).console as string[];
  }
  /** Tries to keep 20 pieces of 5 MB, and prints how many it got. */
  const hoarder = (piece: string) =>
    programOf(`const MB = 2 ** 20, kept = [];
      const grown = (buffer, grow) => (grow(buffer), buffer);
      try { while (kept.length < 20) kept.push(${piece}); } catch (error) { yield* print(kept.length, error.message); }`);
  const REFUSED =
    /^3 out of memory on line 3: .* 2[01] MB, and the limit is 16 MB \(sysctl guest.max_buffer_mb\)$/;

  test("is refused in every form, and is free again once its process has ended", async () => {
    const pieces = [
      "new ArrayBuffer(5 * MB)",
      "new Float64Array(5 * MB / 8)",
      "Buffer.alloc(5 * MB)",
      "kept[0]?.length ? kept[0].slice() : new Uint8Array(5 * MB)",
      "new SharedArrayBuffer(5 * MB)",
      "new WebAssembly.Memory({ initial: 80 })",
      "grown(new WebAssembly.Memory({ initial: 0 }), (memory) => memory.grow(80))",
      // This kind counts until the run ends.
      "new WebAssembly.Memory({ initial: 80, maximum: 80, shared: true })",
    ];
    const files = Object.fromEntries(pieces.map((piece, index) => [`${index}.js`, hoarder(piece)]));
    const script = Object.keys(files).map((name) => `./${name}`);
    expect(await runScript(script.join("\n"), files)).toEqual(
      pieces.map(() => expect.stringMatching(REFUSED)),
    );
  });

  slowTest("does not include garbage, views, or what a killed process held", async () => {
    const files = {
      "holder.js": programOf("const kept = new Uint8Array(12e6); yield* pause(); return kept[0];"),
      "churn.js": programOf(`
        const { buffer } = new Uint8Array(8e6);
        for (let i = 0; i < 30; i++) { new Uint8Array(buffer); Buffer.alloc(2e6); new SharedArrayBuffer(2e6); }
        yield* print("done");`),
    };
    // churn.js takes the slot of the last to end, which is a sleep's.
    const script = "./holder.js & held=$!; sleep 2 & sleep 1; kill $held; wait; ./churn.js";
    for (const engine of ["inline", "threads"]) {
      expect((await runScript(script, files, engine)).at(-1)).toBe("done");
    }
  });

  slowTest("is noticed when a package holds it", async () => {
    const files = {
      "node_modules/hoard/index.js": "exports.kept = new Uint8Array(40e6);",
      "p.js": `import { kept } from "hoard"; ${programOf("try { for (;;) kept[0]++; } catch (error) { yield* print(error.message); }")}`,
    };
    expect(await runScript("./p.js", files)).toEqual([expect.stringContaining("take 39 MB")]);
  });
});
