// The session recorded on Linux, typed again: each command gives the same output and status, or is
// listed as a difference.
import { expect, test } from "vitest";
import { fixture, rtemu } from "../../support/cli.ts";
import { isListed } from "./differences.ts";

const transcript = fixture("linux/commands.txt");
const rows = [...transcript.matchAll(/^\$ (.*)\n([\s\S]*?)\[exit (\d+)\]$/gm)].map(
  ([, command, output, status]) => ({ command, output, status }),
);
const replayed = rows.filter(({ command }) => !isListed(command));

/** Makes the sleeper process 110, with the shell, 100, as its parent. */
const SET_UP = `for i in {101..109}; do sleep 0; done; sleep 1000 & sleep 1
chrt -f 80 periodic 1 5000 1 >/dev/null & periodic 1 6000 1 >/dev/null & sleep 1`;
const AS_RECORDED = "kernel.sched_rt_runtime_us=950000";
const script = replayed.map(({ command }) => `${command}\necho "[exit $?]"; echo "[next]" >&2`);
const { stdout, stderr } = await rtemu(["shell", "--check", "--sysctl", AS_RECORDED], {
  input: [SET_UP, ...script, "cat /proc/timer_list"].join("\n"),
});
const outputs = stdout.split(/\[exit (\d+)\]\n/);
const errors = stderr.split("[next]\n");

/** Leaves out what depends on the history of the machine: new pids, times and boot messages. */
function timeless(text: string) {
  return text
    .replace(/\b(pid |PPid:\t)(?!110\b)\d{3}\b/g, "$1N")
    .replace(/^.*clocksource.*\n/m, "")
    .replace(/^\[ +\d+\.\d{6}\]|(?<=^now at )\d+/gm, "TIME");
}

test("every command of the session was read", () => {
  expect(rows).toHaveLength(transcript.match(/^\$ /gm)?.length ?? Number.NaN);
  expect(errors.slice(replayed.length)).toEqual([""]);
});

test.each(replayed.map((row, index) => ({ ...row, index })))("$index: $command", (row) => {
  const { index, output, status } = row;
  const ours = outputs[2 * index] + errors[index].replace(/^(?=.)/gm, "[stderr] ");
  expect([timeless(ours), outputs[2 * index + 1]]).toEqual([timeless(output), status]);
});

test("/proc/timer_list has Linux's lines for the sleepers of CPU 1", () => {
  const shape = (text: string) =>
    /^cpu: 1\n(.*\n){7}( #0.*\n.*\n)/m
      .exec(text)?.[0]
      .replace(/[\da-f]{16}|\d{4,}/g, "N")
      .replace("tick_sched_timer", "hrtimer_wakeup");
  expect(shape(outputs.at(-1) ?? "")).toBe(shape(transcript));
  expect(shape(transcript)).toContain("expires at");
});
