// prlimit, as in util-linux 2.38, and bash's ulimit.
import { Resource, type Rlimit } from "../../kernel/abi/resources.ts";
import type { Operation } from "../call.ts";
import { print } from "../lib/io.ts";
import { prlimit as accessLimit } from "../lib/process.ts";
import { printLines } from "./files.ts";
import { CommandError, defineCommand, getopt, integerArgument, systemError } from "./getopt.ts";
import { launch } from "./launch.ts";

type Row = readonly [
  description: string,
  unit: string,
  prlimitLetter: string,
  ulimitLetter: string,
  ulimitScale: number,
];

const LIMITS = {
  as: ["address space limit", "bytes", "v", "v", 1024],
  core: ["max core file size", "bytes", "c", "c", 1024],
  cpu: ["CPU time", "seconds", "t", "t", 1],
  data: ["max data size", "bytes", "d", "d", 1024],
  fsize: ["max file size", "bytes", "f", "f", 1024],
  locks: ["max number of file locks held", "locks", "x", "x", 1],
  memlock: ["max locked-in-memory address space", "bytes", "l", "l", 1024],
  msgqueue: ["max bytes in POSIX mqueues", "bytes", "q", "q", 1],
  nice: ["max nice prio allowed to raise", "", "e", "e", 1],
  nofile: ["max number of open files", "files", "n", "n", 1],
  nproc: ["max number of processes", "processes", "u", "u", 1],
  rss: ["max resident set size", "bytes", "m", "m", 1024],
  rtprio: ["max real-time priority", "", "r", "r", 1],
  rttime: ["timeout for real-time tasks", "microsecs", "y", "R", 1],
  sigpending: ["max number of pending signals", "signals", "i", "i", 1],
  stack: ["max stack size", "bytes", "s", "s", 1024],
} satisfies Record<string, Row>;

type Name = keyof typeof LIMITS;
const NAMES = Object.keys(LIMITS) as Name[];

function* access(pid: number, name: Name, change?: Partial<Rlimit>): Operation<Rlimit> {
  const resource = Resource[`RLIMIT_${name.toUpperCase() as Uppercase<Name>}`];
  const old = yield* accessLimit(pid, resource);
  if (old && (!change || (yield* accessLimit(pid, resource, { ...old, ...change })))) return old;
  throw systemError(`failed to ${old ? "set" : "get"} the ${name.toUpperCase()} resource limit`);
}

function parseLimit(text: string): number {
  if (text === "unlimited" || text === "-1") return Infinity;
  return /^\d{1,15}$/.test(text) ? Number(text) : Number.NaN;
}

function formatLimit(limit: number): string {
  return limit === Infinity ? "unlimited" : String(limit);
}

/** VALUE, SOFT:HARD, SOFT: or :HARD. */
function parseRange(name: Name, text: string): Partial<Rlimit> {
  const [soft, hard = soft, ...rest] = text.split(":");
  const given = Object.entries({ soft, hard }).filter(([, value]) => value !== "");
  const range = Object.fromEntries(given.map(([key, value]) => [key, parseLimit(value)]));
  if (rest.length > 0 || given.length === 0 || Object.values(range).some(Number.isNaN))
    throw new CommandError(`failed to parse ${name.toUpperCase()} limit`);
  if (range.soft > range.hard)
    throw new CommandError(`the soft limit ${name.toUpperCase()} cannot exceed the hard limit`);
  return range;
}

function* printLimits(pid: number, names: readonly Name[]): Operation {
  const rows = [["RESOURCE", "DESCRIPTION", "SOFT", "HARD", "UNITS"]];
  for (const name of names) {
    const { soft, hard } = yield* access(pid, name);
    const [description, unit] = LIMITS[name];
    rows.push([name.toUpperCase(), description, formatLimit(soft), formatLimit(hard), unit]);
  }
  const pad = (cell: string, column: number): string => {
    const width = Math.max(...rows.map((row) => row[column].length));
    return column === 2 || column === 3 ? cell.padStart(width) : cell.padEnd(width);
  };
  yield* printLines(rows.map((row) => row.map(pad).join(" ").trimEnd()));
}

const PRLIMIT_OPTIONS = {
  pid: "p:",
  ...(Object.fromEntries(NAMES.map((name) => [name, `${LIMITS[name][2]}::`])) as Record<
    Name,
    string
  >),
};

export const prlimit = defineCommand({
  summary: "show or set resource limits, such as --rttime",
  usage:
    "prlimit [--RESOURCE[=SOFT:HARD]...] [--pid PID | COMMAND [ARG...]]\nOnly --rttime, --cpu and --sigpending have an effect here.",
  *main(args: string[]): Operation {
    const { options, given, operands } = getopt(args, PRLIMIT_OPTIONS, { stopsAtOperand: true });
    if (options.pid !== undefined && operands.length > 0)
      throw new CommandError("options --pid and COMMAND are mutually exclusive");
    const pid = integerArgument(options.pid ?? "0", "PID");
    const limits = given.filter((option): option is [Name, string] => option[0] !== "pid");
    const shown = limits.filter(([, text]) => text === "").map(([name]) => name);
    for (const [name, text] of limits)
      if (text !== "") yield* access(pid, name, parseRange(name, text.replace(/^=/, "")));
    if (limits.length === 0 || shown.length > 0) yield* printLimits(pid, shown[0] ? shown : NAMES);
    if (operands.length > 0) yield* launch(operands);
  },
});

function ulimitName(letter: string): Name {
  const name = NAMES.find((candidate) => LIMITS[candidate][3] === letter);
  if (!name) throw new CommandError(`-${letter}: invalid option`, 2);
  return name;
}

function* setLimit(name: Name, text: string, kinds: readonly (keyof Rlimit)[]): Operation {
  const old = yield* access(0, name);
  const limit = text === "soft" || text === "hard" ? old[text] : parseLimit(text) * LIMITS[name][4];
  if (Number.isNaN(limit)) throw new CommandError(`${text}: invalid number`);
  yield* access(0, name, Object.fromEntries(kinds.map((kind) => [kind, limit])));
}

export function* ulimit(args: string[]): Operation {
  const letters = args
    .filter((word) => /^-[a-zA-Z]/.test(word))
    .flatMap((word) => [...word.slice(1)]);
  const only = (["soft", "hard"] as const).filter((kind) =>
    letters.includes(kind[0].toUpperCase()),
  );
  const requests: [name: Name, value?: string][] = letters.includes("a")
    ? NAMES.map((name) => [name])
    : [];
  for (const word of args) {
    if (/^-[a-zA-Z]/.test(word)) {
      for (const letter of word.replace(/[-SHa]/g, "")) requests.push([ulimitName(letter)]);
    } else requests.push([requests.pop()?.[0] ?? "fsize", word]);
  }
  for (const [name, value] of requests.length > 0 ? requests : [["fsize"] as const]) {
    const [description, , , letter, scale] = LIMITS[name];
    if (value !== undefined) yield* setLimit(name, value, only[0] ? only : ["soft", "hard"]);
    else {
      const limit = formatLimit(Math.floor((yield* access(0, name))[only[0] ?? "soft"] / scale));
      yield* print(requests.length > 1 ? `${description.padEnd(35)} (-${letter}) ${limit}` : limit);
    }
  }
}
