import { join } from "node:path";
import { expect, test } from "vitest";
import { run } from "../../../host/index.ts";
import { root } from "../../support/cli.ts";

test.each([
  ["pathfinder", "priority-inversion", /busManager.* waited 240 ms at \S+ts:\d+ for mutex bus/],
  ["philosophers", "deadlock", /5 threads wait for each other/],
  ["lost-wakeup", "deadlock", /condvar filled, last signalled by producer.*50 us before this wait/],
  ["racy-counter", "race", /data race on variable counter/],
])("%s shows its %s, and its fix is clean", async (name, kind, message) => {
  const file = join(root, "examples", `${name}.ts`);
  const broken = await run(file, { check: true });
  const fixed = await run(file, { check: true, args: ["fixed"] });
  expect(broken.failures).not.toEqual([]);
  expect([...broken.warnings, ...broken.failures][0]).toMatchObject({
    kind,
    message: expect.stringMatching(message),
  });
  expect([...fixed.warnings, ...fixed.failures]).toEqual([]);
  expect(fixed.console).toHaveLength(1);
});
