import fc from "fast-check";
import { expect, test } from "vitest";
import { runBatches } from "../../host/campaign/runner.ts";

async function afterTurns(turns: number) {
  for (let turn = 0; turn < turns; turn++) await null;
}

test("results come in order, with at most `width` batches under way", async () => {
  const delays = fc.array(fc.nat(60), { maxLength: 50 });
  await fc.assert(
    fc.asyncProperty(delays, fc.integer({ min: 1, max: 5 }), async (turns, width) => {
      const taken: number[] = [];
      let [running, most] = [0, 0];
      const run = async (batch: number) => {
        most = Math.max(most, ++running);
        await afterTurns(turns[batch] + 1);
        running--;
        return batch;
      };
      const ending = await runBatches(
        { width },
        {
          start: (batch) => (batch < turns.length ? run(batch) : undefined),
          take: (result) => void taken.push(result),
        },
      );
      expect([ending, taken]).toEqual(["finished", [...turns.keys()]]);
      expect(most).toBe(Math.min(width, turns.length));
    }),
    { seed: 1 },
  );
});

test("a stop hides the failure of a later batch, however early that fails", async () => {
  const start = (batch: number) =>
    batch === 0 ? afterTurns(30) : Promise.reject(new Error(`batch ${batch}`));
  expect(await runBatches({ width: 3 }, { start, take: () => "stop" })).toBe("stopped");
  await expect(runBatches({ width: 3 }, { start, take: () => undefined })).rejects.toThrow(
    "batch 1",
  );
});

test("a stuck batch holds back a bounded number of others, and an abort does not wait for it", async () => {
  const controller = new AbortController();
  let started = 0;
  const start = () => (started++ === 0 ? new Promise(() => {}) : Promise.resolve());
  const ending = runBatches(
    { width: 2 },
    { start, take: () => undefined, signal: controller.signal },
  );
  await afterTurns(1000);
  controller.abort();
  expect([await ending, started]).toEqual(["aborted", 16]);
});
