import { expect, test } from "vitest";
import { InputError, verify } from "../../../host/index.ts";

const set = {
  cpus: 2,
  duration: "100ms",
  tasks: [
    { name: "high", C: 6, T: 10, cpus: [0], offset: 1 },
    { name: "low", C: 5, T: 50, D: 4 },
  ],
};
const engine = "inline";

test("expectations that hold give the results", async () => {
  const high = { ranOnlyOn: [0], neverMisses: true, responseAtMost: "6ms", migrationsAtMost: 0 };
  const { tasks } = await verify(set, { engine, expect: { high, "*": { responseAtMost: 6 } } });
  expect(tasks.map(({ jobs }) => jobs)).toEqual([10, 2]);
});

test.each([
  [
    { low: { ranOnlyOn: [0] } },
    /at 1 ms: low\[101\] runs on CPU 1, not only on 0\n.*CPU 0 runs high\[100\].*move low\[101\] from CPU 0 to CPU 1/s,
  ],
  [{ low: { neverMisses: true } }, /job 0 of low\[101\] has missed its deadline of 4 ms/],
  [
    { high: { responseAtMost: "5999999ns" } },
    /at 7 ms: the job of high\[100\] released at 1 ms has taken 6 ms/,
  ],
  [
    { low: { migrationsAtMost: 0 } },
    /at 1 ms: low\[101\] moves from CPU 0 to 1: migration 1, over 0/,
  ],
  [{ lwo: { neverMisses: true } }, /no task is named lwo; there are high, low/],
])("%j fails, and shows the moment", async (expectations, message) => {
  await expect(verify(set, { engine, expect: expectations })).rejects.toThrow(message);
});

test("a job that never finishes is over any response time", async () => {
  const starving = {
    cpus: 1,
    duration: "20ms",
    tasks: [
      { C: 1, T: 1 },
      { name: "low", C: 1, T: 100 },
    ],
  };
  await expect(
    verify(starving, { engine, expect: { low: { responseAtMost: 10 } } }),
  ).rejects.toThrow(/has taken 20 ms/);
});

test("a misspelt expectation is refused", async () => {
  await expect(verify(set, { expect: { low: { neverMiss: true } as never } })).rejects.toThrow(
    InputError,
  );
});

test("so is a misspelt option", async () => {
  await expect(verify(set, { failOnMis: true } as never)).rejects.toThrow(/failOnMis/);
});
