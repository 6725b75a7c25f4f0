import { describe, expect, test } from "vitest";
import { run } from "../../host/index.ts";
import { scratch } from "../support/cli.ts";
import { programOf } from "../support/guest.ts";

describe.each(["inline", "threads", "cores", "live"] as const)("on %s, a stop", (engine) => {
  const options = { engine, cpus: 2, check: true, signal: AbortSignal.abort() };

  test("does not wait for a task set's admission", async () => {
    // The second task would be refused, if its turn came.
    const tasks = [1, 2].map(() => ({ C: 6, T: 10, rtmon: true }));
    const result = await run({ tasks }, options);
    expect(result).toMatchObject({ end: "stopped", durationMs: 0, failures: [] });
  });

  test("does not wait for a program to start thousands of tasks", async () => {
    const body = 'for (let i = 0; i < 5000; i++) yield* spawn("sleep", ["1"]);';
    const cwd = scratch({ "many.ts": programOf(body) });
    const result = await run("many.ts", { ...options, cwd });
    expect(result).toMatchObject({ end: "stopped", durationMs: 0, failures: [] });
    expect(result.tasks.length).toBeLessThan(1001);
  });
});
