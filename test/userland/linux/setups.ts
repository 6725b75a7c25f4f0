// What the recorded system calls need around them. This is guest code.
import * as os from "rtemu";

export type Op<Result = unknown> = os.Operation<Result>;
/** Matches "call: args" of a row, and gives the row's result. */
export type Case = [RegExp, (...groups: string[]) => Op];

export const { SCHED_OTHER, SCHED_FIFO, SCHED_DEADLINE } = os.Policy;
export const NONEXISTENT = 30000;

export function policyOf(name: string) {
  return os.Policy[name as keyof typeof os.Policy] ?? Number(/-?\d+/.exec(name));
}

export function cpusOf(mask: number | string) {
  return Array.from({ length: 32 }, (_, cpu) => cpu).filter((cpu) => (Number(mask) >> cpu) & 1);
}

export function pin(pid: number, mask: number | string) {
  return os.sched_setaffinity(pid, cpusOf(mask));
}

export function* maskOf(pid: number): Op {
  const cpus = yield* os.sched_getaffinity(pid);
  return cpus ? `mask 0x${cpus.reduce((mask, cpu) => mask | (1 << cpu), 0).toString(16)}` : -1;
}

/** Starts a command on these CPUs, and gives it time to settle. */
export function* start(mask: number, ...argv: string[]): Op<number> {
  const pid = yield* os.spawn("taskset", [mask.toString(16), ...argv]);
  yield* os.sleep(os.ms(50));
  return pid;
}

export const sleeper = (mask = 0xf, time = "inf") => start(mask, "sleep", time);

export function* sleepingThread(): Op<number> {
  return (yield* os.startThread(os.pause)).tid;
}

/** The pid that a row's words stand for. */
export function* target(words: string): Op<number> {
  if (words.includes("nonexistent")) return NONEXISTENT;
  if (words.includes("live")) return yield* sleeper();
  if (!/zombie|reaped/.test(words)) return Number(/pid (-?\d+)/.exec(words)?.[1] ?? 0);
  const pid = yield* start(0xf, "true");
  if (words.includes("reaped")) yield* os.waitpid(pid);
  return pid;
}

export function reserve(pid: number, runtimeMs: number, deadlineMs = 100, more = {}) {
  const times = {
    runtimeNs: os.ms(runtimeMs),
    deadlineNs: os.ms(deadlineMs),
    periodNs: os.ms(100),
  };
  return os.sched_setattr(pid, { policy: SCHED_DEADLINE, ...times, ...more });
}

export function* deadlineTask(runtimeMs = 50, deadlineMs = 100): Op<number> {
  const pid = yield* sleeper();
  os.assert((yield* reserve(pid, runtimeMs, deadlineMs)) === 0);
  return pid;
}

/** The shell prints the result of these two. */
export function* statField(pid: number, field: number): Op {
  const script = `set -- $(cat /proc/${pid}/stat); echo \${${field}}`;
  yield* os.waitpid(yield* os.spawn("sh", ["-c", script]));
}

export function* allowedList(pid: number): Op {
  const script = `set -- $(grep Cpus_allowed_list /proc/${pid}/status); echo $2`;
  yield* os.waitpid(yield* os.spawn("sh", ["-c", script]));
}

export function* describeScheduling(pid: number): Op<string> {
  const { policy, priority } = (yield* os.sched_getattr(pid)) as Required<os.SchedAttr>;
  const name = Object.entries(os.Policy).find(([, value]) => value === policy)?.[0];
  return `${name} priority ${priority}`;
}

/** Runs the operations, which must not fail, and gives the result of the last, which may. */
export function* inTurn(...operations: Op[]): Op {
  for (const operation of operations.slice(0, -1)) os.assert((yield* operation) !== -1);
  return yield* operations[operations.length - 1];
}

/** Makes a subject, does something, and then looks at the subject. */
export function* observe(subject: Op<number>, act: (pid: number) => Op, look: (pid: number) => Op) {
  const pid = yield* subject;
  os.assert((yield* act(pid)) !== -1);
  return yield* look(pid);
}

export function* on(subject: Op<number>, act: (pid: number) => Op): Op {
  return yield* act(yield* subject);
}
