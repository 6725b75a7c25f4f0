import { expect, test } from "vitest";
import { killThread } from "../../kernel/exit.ts";
import { runDeferred } from "../../kernel/hooks.ts";
import { Blocked } from "../../kernel/interface/events.ts";
import { setAffinity } from "../../kernel/sched/attributes.ts";
import { account, addBlock, queueChanged } from "../../kernel/sched/core.ts";
import { lockRq } from "../../kernel/sched/rq.ts";
import { acquire } from "../../kernel/spinlock.ts";
import { findObject } from "../../kernel/sync/objects.ts";
import { allTasks, nameOf, taskListLock } from "../../kernel/task.ts";
import { board, endOfRunNs, extendLimit, stopAt } from "../../machine/core.ts";
import { inKernel, runHere } from "./support.ts";

test.each<[string, (t: number) => unknown, RegExp]>([
  ["listing the tasks", allTasks, /lock tasklist is not held/],
  ["reading a name", nameOf, /lock tasklist is not held/],
  ["killing a thread", killThread, /lock tasklist is not held/],
  ["setting an affinity", (t) => setAffinity(t, [1, 0]), /lock tasklist is not held/],
  ["accounting", () => account(0), /lock rq\/0 is not held/],
  ["blocking a task", (t) => addBlock(0, t, Blocked.Stopped), /lock rq\/0 is not held/],
  ["looking at a queue", () => queueChanged(0), /lock rq\/0 is not held/],
  ["finding an object", () => findObject(1), /lock sync is not held/],
  ["locks out of order", () => [lockRq(0), acquire(taskListLock)], /out of order/],
  ["deferred work under a lock", () => [lockRq(0), runDeferred()], /held where none may be/],
])("%s without the right locks is a panic", (_, action, expected) => {
  const { failures, end } = runHere(() => inKernel(action), { mayPanic: true });
  expect(end).toBe("fault");
  expect(failures[0].message).toMatch(expected);
});

test("a long sleep cannot extend a run that has been told to stop", () => {
  board.limitNs[0] = 100;
  board.stopNs[0] = Infinity;
  extendLimit(300);
  extendLimit(200);
  expect(endOfRunNs()).toBe(300);
  stopAt(50);
  stopAt(60);
  extendLimit(400);
  expect(endOfRunNs()).toBe(50);
});

test("locks that do not fit in their table are refused", async () => {
  // A copy of the file has a table of its own.
  const { definePerCpuLocks, Level } = await import("../../kernel/spinlock.ts?copy");
  for (let count = 0; count < 4; count++) definePerCpuLocks("fits", Level.Heap);
  expect(() => definePerCpuLocks("extra", Level.Heap)).toThrow(/lock extra does not fit/);
});
