// cyclictest: how late threads run after their timers expire.
import { isRealTimePolicy, MAX_RT_PRIORITY, Policy } from "../../kernel/abi/sched.ts";
import { Signal } from "../../kernel/abi/signals.ts";
import type { Operation } from "../call.ts";
import { print } from "../lib/io.ts";
import { exit, sigaction } from "../lib/process.ts";
import { onlineCpus } from "../lib/system.ts";
import { now, seconds, sleepUntil, us } from "../lib/time.ts";
import { startThread } from "../sync/threads.ts";
import { parseCpuList } from "./cpu-lists.ts";
import { CommandError, defineCommand, UsageError } from "./getopt.ts";
import { allowedCpus, joinAll, MAX_COUNT, SuiteOptions } from "./suite-options.ts";

const USAGE = `cyclictest [OPTION]...
Measures how late each thread runs after its timer expires, in microseconds.

  -t, --threads[=N]      N threads (default 1), or without N one for each CPU
  -a, --affinity[=LIST]  pin the threads to these CPUs in turn, or without LIST to all
  -S, --smp              the same as -t -a
  -p, --priority=N       run under SCHED_FIFO with this priority
      --priospread       give each further thread a priority one lower
      --policy=NAME      fifo, rr, other, batch or idle
  -i, --interval=US      of the first thread (default 1000)
  -d, --distance=US      added for each further thread (default 500; 0 with -h)
  -l, --loops=N          stop after N cycles of each thread; 0 is no limit
  -D, --duration=TIME    stop after 30, 5m, 250ms...; 0 is no limit (default 1, without -l)
  -b, --breaktrace=US    stop at the first latency over US, and exit with 1
  -h, --histogram=US     print a histogram of the latencies below US
  -H, --histofall=US     the same, with a column for all threads together
  -N, --nsecs            latencies, -b and -h are in nanoseconds
  -v, --verbose          print every cycle
  -q, --quiet            with -h, print only the histogram
  -m, -n                 accepted, with no effect`;

const OPTIONS = {
  threads: "t:",
  affinity: "a:",
  smp: "S",
  priority: "p:",
  priospread: "",
  policy: ":",
  interval: "i:",
  distance: "d:",
  loops: "l:",
  duration: "D:",
  breaktrace: "b:",
  histogram: "h:",
  histofall: "H:",
  nsecs: "N",
  verbose: "v",
  quiet: "q",
  mlockall: "m",
  nanosleep: "n",
};
type Options = SuiteOptions<keyof typeof OPTIONS>;

const POLICIES = new Map<string, number>([
  ["fifo", Policy.SCHED_FIFO],
  ["rr", Policy.SCHED_RR],
  ["other", Policy.SCHED_OTHER],
  ["normal", Policy.SCHED_OTHER],
  ["batch", Policy.SCHED_BATCH],
  ["idle", Policy.SCHED_IDLE],
]);

const MAX_THREADS = 1024;
const MAX_BUCKETS = 1e6;
const ALL = "all";

/** -t and -a take the next word only if it begins with a digit. */
function supplyOptionalValues(args: readonly string[]): string[] {
  return args.flatMap((word, index) => {
    const isOptional = /^(-[SNvqmn]*[ta]|--threads|--affinity)$/.test(word);
    return isOptional && !/^\d/.test(args[index + 1] ?? "") ? [word, ALL] : word;
  });
}

function* pinnedCpus(options: Options): Operation<number[] | undefined> {
  const list = options.text("affinity") ?? (options.has("smp") ? ALL : undefined);
  if (list === undefined) return undefined;
  if (list === ALL) return yield* allowedCpus();
  const online = yield* onlineCpus();
  const cpus = parseCpuList(list)?.filter((cpu) => online.includes(cpu));
  if (!cpus) throw new UsageError(`invalid CPU list '${list}'`);
  if (cpus.length === 0) throw new CommandError(`no CPU of '${list}' is online`);
  return cpus;
}

function schedulingOf(options: Options, index: number): { policy: number; priority: number } {
  const first = options.integer("priority", 0, MAX_RT_PRIORITY) ?? 0;
  const name = options.text("policy") ?? (first > 0 ? "fifo" : "other");
  const policy = POLICIES.get(name.toLowerCase());
  if (policy === undefined) throw new UsageError(`invalid policy '${name}'`);
  const priority = Math.max(first - (options.has("priospread") ? index : 0), 1);
  return { policy, priority: isRealTimePolicy(policy) ? priority : 0 };
}

/** What the measuring threads share. */
interface Test {
  readonly loops: number;
  readonly endNs: number;
  readonly unitNs: number;
  readonly threshold: number;
  readonly isVerbose: boolean;
  broken?: { readonly tid: number; readonly latency: number };
}

function* measure(test: Test, latencies: Latencies): Operation {
  const intervalNs = us(latencies.intervalUs);
  let dueNs = (yield* now()) + intervalNs;
  while (latencies.count < test.loops && dueNs <= test.endNs && !test.broken) {
    yield* sleepUntil(dueNs);
    const lateNs = (yield* now()) - dueNs;
    const latency = Math.floor(lateNs / test.unitNs);
    if (test.isVerbose) yield* print(latencies.formatCycle(latency));
    latencies.add(latency);
    if (latency > test.threshold) test.broken ??= { tid: latencies.tid, latency };
    // The cycles that it has slept through are skipped.
    dueNs += (Math.floor(lateNs / intervalNs) + 1) * intervalNs;
  }
}

function* report(options: Options, test: Test, all: readonly Latencies[]): Operation<number> {
  const hasHistogram = options.has("histogram") || options.has("histofall");
  if (!hasHistogram || !options.has("quiet")) {
    for (const latencies of all) yield* print(latencies.formatSummary(options.has("nsecs")));
  }
  if (hasHistogram) {
    for (const lines of formatHistogram(all, options.has("histofall"))) yield* print(lines);
  }
  if (!test.broken) return 0;
  yield* print(`# Break thread: ${test.broken.tid}\n# Break value: ${test.broken.latency}`);
  return 1;
}

function* main(args: string[]): Operation<number> {
  const options: Options = new SuiteOptions(supplyOptionalValues(args), OPTIONS);
  const pinned = yield* pinnedCpus(options);
  const perCpu = (pinned ?? (yield* allowedCpus())).length;
  const given =
    options.text("threads") === ALL ? perCpu : options.integer("threads", 1, MAX_THREADS);
  const count = given ?? (options.has("smp") ? perCpu : 1);
  const buckets =
    options.integer("histogram", 1, MAX_BUCKETS) ??
    options.integer("histofall", 1, MAX_BUCKETS) ??
    0;
  const intervalUs = options.integer("interval", 1, MAX_COUNT) ?? 1000;
  const distanceUs = options.integer("distance", 0, MAX_COUNT) ?? 500;
  const durationNs = options.durationNs("duration") ?? (options.has("loops") ? 0 : seconds(1));
  const test: Test = {
    loops: options.integer("loops", 0, MAX_COUNT) || Infinity,
    endNs: (yield* now()) + (durationNs || Infinity),
    unitNs: options.has("nsecs") ? 1 : 1e3,
    threshold: options.integer("breaktrace", 0, MAX_COUNT) ?? Infinity,
    isVerbose: options.has("verbose"),
  };
  const all: Latencies[] = [];
  for (const signal of [Signal.SIGINT, Signal.SIGTERM]) {
    yield* sigaction(signal, function* () {
      yield* exit(yield* report(options, test, all));
    });
  }
  const threads = [];
  for (let index = 0; index < count; index++) {
    const scheduling = schedulingOf(options, index);
    const ownIntervalUs = intervalUs + (buckets > 0 ? 0 : index * distanceUs);
    const latencies = new Latencies(index, scheduling.priority, ownIntervalUs, buckets);
    const cpus = pinned && [pinned[index % pinned.length]];
    const settings = { name: `cyclictest-${index}`, cpus, ...scheduling };
    const thread = yield* startThread(() => measure(test, latencies), settings);
    latencies.tid = thread.tid;
    threads.push(thread);
    all.push(latencies);
  }
  yield* joinAll(threads);
  return yield* report(options, test, all);
}

export const cyclictest = defineCommand({
  summary: "measure how late threads run after their timers expire",
  usage: USAGE,
  main,
});

// cyclictest's statistics, in the formats that people's scripts read.

const LINES_PER_WRITE = 500;

function zeros(value: number, width: number): string {
  return String(value).padStart(width, "0");
}

function spaces(value: number, width: number): string {
  return String(value).padStart(width);
}

/** Of one thread. */
export class Latencies {
  readonly index: number;
  readonly priority: number;
  readonly intervalUs: number;
  readonly buckets: number;
  readonly histogram = new Map<number, number>();
  /** The first cycles whose latency was beyond the histogram: as many as it has buckets. */
  readonly overflowCycles: number[] = [];
  tid = 0;
  count = 0;
  overflows = 0;
  min = 0;
  max = 0;
  #last = 0;
  #sum = 0;

  constructor(index: number, priority: number, intervalUs: number, buckets: number) {
    this.index = index;
    this.priority = priority;
    this.intervalUs = intervalUs;
    this.buckets = buckets;
  }

  get mean(): number {
    return Math.floor(this.#sum / Math.max(this.count, 1));
  }

  add(latency: number): void {
    if (latency < this.buckets) this.histogram.set(latency, (this.histogram.get(latency) ?? 0) + 1);
    else if (this.overflows++ < this.buckets) this.overflowCycles.push(this.count);
    this.min = this.count++ === 0 ? latency : Math.min(this.min, latency);
    this.max = Math.max(this.max, latency);
    this.#last = latency;
    this.#sum += latency;
  }

  formatCycle(latency: number): string {
    return [this.index, this.count, latency].map((value) => spaces(value, 8)).join(":");
  }

  formatSummary(isWide: boolean): string {
    const width = isWide ? 8 : 5;
    return [
      `T:${spaces(this.index, 2)} (${spaces(this.tid, 5)}) P:${spaces(this.priority, 2)}`,
      `I:${this.intervalUs} C:${spaces(this.count, 7)} Min:${spaces(this.min, 7)}`,
      `Act:${spaces(this.#last, width)} Avg:${spaces(this.mean, width)} Max:${spaces(this.max, 8)}`,
    ].join(" ");
  }
}

function sum(values: readonly number[]): number {
  return values.reduce((total, value) => total + value, 0);
}

/** In pieces of whole lines. */
function* formatHistogram(all: readonly Latencies[], hasTotal: boolean): Iterable<string> {
  const cells = (
    width: number,
    read: (one: Latencies) => number,
    combine?: typeof sum,
  ): string[] => {
    const values = all.map(read);
    if (hasTotal && all.length > 1 && combine) values.push(combine(values));
    return values.map((value) => zeros(value, width));
  };
  const lines = ["# Histogram"];
  for (let latency = 0; latency < (all[0]?.buckets ?? 0); latency++) {
    const counts = cells(6, ({ histogram }) => histogram.get(latency) ?? 0, sum);
    if (lines.push(`${zeros(latency, 6)} ${counts.join("\t")}`) === LINES_PER_WRITE)
      yield lines.splice(0).join("\n");
  }
  const footer = {
    Total: cells(9, ({ count, overflows }) => count - overflows, sum),
    "Min Latencies": cells(5, ({ min }) => min),
    "Avg Latencies": cells(5, ({ mean }) => mean),
    "Max Latencies": cells(
      5,
      ({ max }) => max,
      (values) => Math.max(...values),
    ),
    "Histogram Overflows": cells(5, ({ overflows }) => overflows, sum),
    "Histogram Overflow at cycle number": [],
  };
  for (const [title, values] of Object.entries(footer))
    lines.push([`# ${title}:`, ...values].join(" "));
  for (const { index, overflows, overflowCycles } of all) {
    const others = overflows - overflowCycles.length;
    const cycles = overflowCycles.map((cycle) => ` ${zeros(cycle, 5)}`).join("");
    lines.push(`# Thread ${index}:${cycles}${others > 0 ? ` # ${zeros(others, 5)} others` : ""}`);
  }
  yield lines.join("\n");
}
