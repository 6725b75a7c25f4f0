import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { InputError } from "../../../host/base/errors.ts";
import { Sources } from "../../../host/load/program/sources.ts";
import { loadRtApp } from "../../../host/load/rt-app/load.ts";
import { Members, parseDocument } from "../../../host/load/rt-app/syntax.ts";
import { EVENT_NAMES } from "../../../host/load/rt-app/task.ts";
import { Policy } from "../../../kernel/abi/sched.ts";
import { rtemu, scratch } from "../../support/cli.ts";

async function load(text: string, context = {}) {
  const sources = new Sources(process.cwd(), {});
  const workload = await loadRtApp(text, "w.json", { sources, args: [], seed: 1, ...context });
  return { ...workload, plan: workload.processes[0].image.data };
}

const withTask = (body: string) =>
  `{ "global": { "duration": 1 },\n"tasks": { "t": {\n${body} } } }`;

describe("syntax", () => {
  const plain = (value) => {
    if (value instanceof Members)
      return Object.fromEntries(value.pairs.map((pair) => [pair.key, plain(pair.value)]));
    return Array.isArray(value) ? value.map(plain) : value;
  };

  test("any JSON means what it means to JSON.parse", () => {
    const agrees = (text) => {
      expect(plain(parseDocument(text, "w.json").value)).toEqual(JSON.parse(text));
    };
    fc.assert(fc.property(fc.json({ maxDepth: 5, stringUnit: "binary" }), agrees), { seed: 1 });
  });

  test("comments, trailing commas, bare keys and repeats are read, in order", async () => {
    const { plan } = await load(
      withTask(`/* a\nb */ "run": 1, // c\n "suspend", "run": 2, "runtime7": 3, "sleepy": 4,`),
    );
    expect(plan.tasks[0].phases[0].events).toEqual([
      { kind: "run", durationNs: 1000 },
      { kind: "suspend", name: "t" },
      { kind: "run", durationNs: 2000 },
      { kind: "runtime", durationNs: 3000 },
      { kind: "sleep", durationNs: 4000 },
    ]);
  });

  test("a workload of any keys and values loads, or is refused with its line", async () => {
    const keys = [...EVENT_NAMES, "loop", "cpus", "policy", "priority", "phases", "instance"];
    const key = fc.constantFrom(...keys, "ref", "period", "dl-runtime", "__proto__", "toString");
    const { object } = fc.letrec((tie) => ({
      value: fc.oneof(
        { maxDepth: 3 },
        fc.constantFrom(
          "0",
          "1",
          "-1",
          "1e999",
          "0.5",
          "null",
          '"t"',
          '"SCHED_DEADLINE"',
          "[0]",
          "[]",
        ),
        tie("object"),
      ),
      object: fc
        .array(fc.tuple(key, tie("value")), { maxLength: 4 })
        .map((pairs) => `{${pairs.map(([name, value]) => `"${name}":${value}`)}}`),
    }));
    const isHandled = async (task, cut) => {
      const text = `{"tasks":{"t":${task}}}`.slice(0, cut ?? undefined);
      const outcome = await load(text).catch((error) => error);
      if (outcome instanceof InputError) expect(outcome.message).toMatch(/^w\.json:1: /);
      else expect(outcome).toMatchObject({ plan: { tasks: [{ name: "t" }] } });
    };
    await fc.assert(fc.asyncProperty(object, fc.option(fc.nat(60), { freq: 2 }), isHandled), {
      seed: 1,
      numRuns: 1000,
    });
  });
});

describe("refusals name the place, the cause and the fix", () => {
  test.each([
    ['"run": 1 "sleep": 1', 'w.json:3: expected a comma or }, but found "sleep"'],
    ["run: 1", "w.json:3: expected a key in double quotes, or }, but found run"],
    ['"run": 1 /* on\nand on', "w.json:3: a comment is never closed"],
    [`"mem": ${"[".repeat(1e5)}`, "nested deeper than the limit of 32"],
    [
      '"run": "5ms"',
      'w.json:3: task "t", "run": must be a whole number from 0 to 8985600000000, not "5ms"; the unit is microseconds',
    ],
    ['"run": -1', "not -1"],
    ['"timer": 100', 'must be like { "ref": "unique", "period": 10000 }, not 100'],
    ['"timer": { "ref": "a" }', 'task "t", "timer": has no "period"'],
    ['"wait": { "ref": "a" }', 'has no "mutex"'],
    ['"run": 1, "fork": "tt"', 'there is no task "tt"; did you mean "t"?'],
    ['"run": 1, "policy": "FIFO"', "must be one of SCHED_OTHER, SCHED_FIFO"],
    ['"run": 1, "priority": 50', "under SCHED_OTHER"],
    ['"run": 1, "policy": "SCHED_RR", "priority": 0', "from 1 to 99, not 0"],
    ['"run": 1, "policy": "SCHED_DEADLINE"', 'add "dl-runtime"'],
    ['"run": 1, "policy": "SCHED_DEADLINE", "dl-runtime": 9, "dl-period": 8', "they are 9, 8, 8"],
    ['"run": 1, "cpus": []', "such as [0, 1], not an empty list"],
    ['"run": 1, "instance": 0', "starts no thread"],
    ['"run": 1, "instance": 5000', "from 0 to 4096"],
    ['"lock": "m", "unlock": "m"', 'none of its events takes time; add a "run"'],
    ['"phases": {}', "add a phase"],
    ['"run": 1,'.repeat(50_001), "the limit is 50000 events"],
  ])("%# is refused", async (body, message) => {
    await expect(load(withTask(body))).rejects.toThrow(message);
  });

  test("a CPU that the machine lacks", async () => {
    const text = withTask('"run": 1, "cpus": [5]');
    await expect(load(text, { cpus: 2 })).rejects.toThrow(/names CPU 5, .* give --cpus 6/);
    expect((await load(text)).cpus).toBe(6);
  });

  test.each([
    ['"cpus": [1, 2]', "must be equal or apart, but 1-2 overlaps 0-1"],
    ['"loop": -1', 'task "b": other deadline tasks are pinned'],
  ])("deadline tasks that fit no partitions: %s", async (second, message) => {
    const task = '"policy": "SCHED_DEADLINE", "dl-runtime": 1000, "run": 1';
    const text = `{ "tasks": { "a": { ${task}, "cpus": [0, 1] }, "b": { ${task}, ${second} } } }`;
    await expect(load(text)).rejects.toThrow(message);
  });

  test.each([
    [
      '"exec": 1000, "period": 5000, "deadline": 5000',
      /w\.json:3: task "t", "exec": .*old format.*write "run" for the work, and "timer"/,
    ],
    [
      '"phases": { "p": { "delay": 10 } }',
      /w\.json:3: task "t", phase "p": has no event, only "delay"; move "delay" to the task/,
    ],
  ])("an old or misplaced key stops the command before the run: %s", async (body, message) => {
    const cwd = scratch({ "w.json": withTask(body) });
    const { status, stdout, stderr } = await rtemu(["run", "w.json"], { cwd });
    expect({ status, stdout }).toEqual({ status: 2, stdout: "" });
    expect(stderr).toMatch(message);
  });
});

describe("warnings", () => {
  test.each([
    ...["mem", "iorun", "memrun"].map((key) => [
      `"${key}0": 5, "${key}1": 5`,
      `${key} is not modelled`,
    ]),
    ...["taskgroup", "util_min", "util_max", "nodes_membind"].map((key) => [
      `"${key}": 5`,
      `${key} is not modelled`,
    ]),
    ['"dl-runtime": 100', "dl-runtime as a time slice has no effect without --linux 6.12"],
    ['"priorty": 1', 'did you mean "priority"?'],
    ['"Sleep": 1', 'did you mean "sleep"?'],
    ['"period": 100', "has no effect except under SCHED_DEADLINE"],
    ['"delay": 1, "delay": 2', "is given twice"],
    ['"phases": { "p": { "run": 1 } }', 'is ignored beside "phases"'],
  ])("%s", async (body, warning) => {
    const { warnings } = await load(withTask(`"run": 1, ${body}`));
    expect(warnings).toEqual([expect.stringContaining(warning)]);
  });

  test("an endless workload gets a stated duration, unless the user gives one", async () => {
    const text = '{ "tasks": { "t": { "run": 1 } } }';
    expect(await load(text)).toMatchObject({
      limitNs: 10e9,
      warnings: [expect.stringContaining("10 s")],
    });
    expect(await load(text, { limitNs: 5 })).toMatchObject({ limitNs: 5, warnings: [] });
  });
});

test("runtime, period and deadline on a deadline task are its reservation", async () => {
  const { plan } = await load(withTask('"policy": "SCHED_DEADLINE", "runtime": 10, "period": 30'));
  expect(plan.tasks[0].attr).toMatchObject({
    policy: Policy.SCHED_DEADLINE,
    runtimeNs: 1e4,
    deadlineNs: 3e4,
    periodNs: 3e4,
  });
  expect(plan.tasks[0].phases[0].events).toEqual([{ kind: "runtime", durationNs: 1e4 }]);
});

test.each([
  ['"dl-runtime": 10, "period": 30', [10, 10, 10], 'beside "dl-runtime"; write "dl-period"'],
  ['"dl-runtime": 10, "dl-period": 30, "deadline": 20', [10, 30, 30], 'write "dl-deadline"'],
  ['"runtime": 10, "dl-period": 30, "deadline": 20', [10, 30, 30], 'beside "dl-period"'],
  ['"runtime": 10, "period": 30, "dl-deadline": 20', [10, 20, 30], undefined],
  ['"dl-runtime": 10, "dl-period": 0, "period": 30, "deadline": 20', [10, 20, 30], undefined],
  ['"dl-runtime": 10, "runtime": 5', [10, 10, 10], undefined],
])("an older key counts only where the dl- keys leave 0: %s", async (keys, expected, warning) => {
  const { plan, warnings } = await load(withTask(`"policy": "SCHED_DEADLINE", "run": 1, ${keys}`));
  const { runtimeNs, deadlineNs, periodNs } = plan.tasks[0].attr;
  expect([runtimeNs, deadlineNs, periodNs]).toEqual(expected.map((timeUs) => timeUs * 1e3));
  expect(warnings).toEqual(warning ? [expect.stringContaining(warning)] : []);
});
