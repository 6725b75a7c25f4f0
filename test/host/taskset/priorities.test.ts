import { expect, test } from "vitest";
import type { TaskInput } from "../../../host/index.ts";
import { read } from "../../support/task-sets.ts";

async function prioritize(tasks: Partial<TaskInput>[]) {
  const { taskSet, warnings } = await read(
    "a.json",
    JSON.stringify(tasks.map((task) => ({ C: 0.001, ...task }))),
  );
  return { priorities: taskSet.tasks.map(({ priority }) => priority), warnings };
}

const many = (count: number, task: (index: number) => Partial<TaskInput>) =>
  Array.from({ length: count }, (_, index) => task(index));

test("equal periods go in the file's order, but rr tasks take turns", async () => {
  const rr = { T: 30, policy: "rr" };
  expect(
    await prioritize([{ T: 20 }, rr, { T: 10 }, { T: 20 }, rr, { T: 1, policy: "other" }]),
  ).toEqual({
    priorities: [98, 96, 99, 97, 96, 0],
    warnings: [],
  });
});

test.each([
  [
    [{ T: 20, priority: 50 }, { T: 10 }, { T: 30 }, { T: 40 }],
    [50, 99, 49, 48],
  ],
  [
    [{ T: 90, priority: 99 }, { T: 10 }],
    [99, 98],
  ],
  [
    [{ T: 10, priority: 1 }, { T: 20 }, { T: 30 }],
    [1, 3, 2],
  ],
])("defaults fit among given priorities: %j", async (tasks, priorities) => {
  expect(await prioritize(tasks)).toEqual({
    priorities,
    warnings: [expect.stringContaining("only some tasks")],
  });
});

test("distinct periods keep distinct levels while there are enough on their CPUs", async () => {
  const repeated = await prioritize(many(198, (index) => ({ T: 1 + (index % 99) })));
  expect(repeated).toEqual({
    priorities: many(198, () => ({})).map((_, index) => 99 - (index % 99)),
    warnings: [],
  });
  const pinned = await prioritize(many(198, (index) => ({ T: 1 + index, cpus: index % 2 })));
  expect(pinned).toEqual({
    priorities: pinned.priorities.map((_, index) => 99 - (index >> 1)),
    warnings: [],
  });
});

test("beyond that, neighbours share a level, with a warning", async () => {
  const { priorities, warnings } = await prioritize(many(198, (index) => ({ T: 1 + index })));
  expect(priorities).toEqual(Array.from({ length: 198 }, (_, index) => 99 - (index >> 1)));
  expect(warnings).toEqual([expect.stringContaining("share a level")]);
});
