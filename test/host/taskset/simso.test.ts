import { expect, test } from "vitest";
import { read } from "../../support/task-sets.ts";

const TASKS = [
  'name="a&amp;b" WCET="3" period="10" deadline="8" priority="500" cpu="7" ACET="2"',
  'name="c" WCET="12" period="20" deadline="20" activationDate="1.5" priority="-4" cpu="3" ACET="13"',
  'name="d" WCET="25" period="50" deadline="50" priority="0" cpu="7" ACET="1"',
];

function configuration(sched: string, { etm = "wcet", extra = 'abort_on_miss="no"' } = {}) {
  return `<?xml version="1.0" ?>
<simulation cycles_per_ms="1000" duration="200000" etm="${etm}">
  <sched ${sched} overhead="0"/>
  <processors><processor id="3" speed="1.0"/><processor id="7" speed="0.5"/></processors>
  <tasks>
    ${TASKS.map((task) => `<task ${task} ${extra}/>`).join("\n")}
  </tasks>
</simulation>`;
}

const named = (name: string) => `class="simso.schedulers.${name}"`;

test("reads the machine and the tasks", async () => {
  const { taskSet, warnings } = await read(
    "a.xml",
    configuration('className="../schedulers/RM.py"'),
  );
  expect(warnings).toEqual([]);
  expect(taskSet).toMatchObject({
    cpus: 2,
    durationNs: 200e6,
    speeds: [1, 0.5],
    tasks: [
      { name: "a&b", costNs: 3e6, periodNs: 10e6, deadlineNs: 8e6, priority: 99 },
      { name: "c", offsetNs: 1.5e6, priority: 98 },
      { name: "d", policy: "fifo", priority: 97 },
    ],
  });
});

test.each([
  ["EDF", "deadline", [undefined, undefined, undefined]],
  ["P_EDF", "deadline", [[0], [0], [1]]],
  ["P_EDF_WF", "deadline", [[1], [0], [1]]],
  ["P_RM", "fifo", [[0], [1], [0]]],
  ["Fixed_PEDF", "deadline", [[1], [0], [1]]],
])("%s places the tasks", async (name, policy, cpus) => {
  const { tasks } = (await read("a.xml", configuration(named(name)))).taskSet;
  expect(tasks.map((task) => [task.policy, task.cpus])).toEqual(cpus.map((pin) => [policy, pin]));
});

test("FP keeps the order of priorities, and acet sets the demand", async () => {
  const { tasks } = (await read("a.xml", configuration(named("FP"), { etm: "acet" }))).taskSet;
  expect(tasks.map(({ priority, demandNs }) => [priority, ...demandNs])).toEqual([
    [3, 2e6, 2e6],
    [1, 12e6, 12e6],
    [2, 1e6, 1e6],
  ]);
});

test("warns of what it leaves out", async () => {
  const { warnings } = await read(
    "a.xml",
    configuration(named("RM"), { extra: 'preemption_cost="5"' }),
  );
  expect(warnings).toEqual([
    expect.stringContaining("overheads"),
    expect.stringContaining("abort_on_miss"),
  ]);
});

test.each([
  [configuration(named("PD2")), /^a.xml:3: rtemu has no scheduler like "PD2"; it has RM/],
  [configuration(named("RM"), { etm: "cache" }), /^a.xml:2: .*"cache" is not supported/],
  [configuration(named("RM"), { extra: 'task_type="Sporadic"' }), /^a.xml:6: "Sporadic" tasks/],
  [configuration(named("RM")).replace('"12"', '"long"'), /^a.xml:7: WCET takes a number/],
  [configuration(named("RM")).replace("</tasks>", ""), /^a.xml:\d+: not valid XML/],
  ['<!DOCTYPE a [<!ENTITY b "c">]><simulation/>', /entities are not supported/],
  ["<a>".repeat(5000) + "</a>".repeat(5000), /not valid XML/],
  ["<svg/>", /there is no <simulation>/],
])("refusal %#", async (text, message) => {
  await expect(read("a.xml", text)).rejects.toThrow(message);
});
