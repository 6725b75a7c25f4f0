// What a shell remembers, and the exceptions by which a command ends a loop, a line or the shell.
import type { Operation } from "../call.ts";
import { printError } from "../lib/io.ts";
import type { Job } from "./jobs.ts";

/** The part that a subshell gets a copy of. */
export interface Scope {
  /** `$0`. */
  readonly name: string;
  readonly isScriptFile: boolean;
  /** `$$`. */
  readonly pid: number;
  readonly startNs: number;
  args: readonly string[];
  /** `$?`. */
  status: number;
  /** `$!`. */
  lastJobPid?: number;
  /** The letters that `set` has turned on. */
  options: string;
}

export class Shell {
  readonly scope: Scope;
  readonly variables: Map<string, string>;
  readonly exported: Set<string>;
  /** Whether a person is typing. Each job then has a process group, and may be stopped. */
  readonly isInteractive: boolean;
  /** By pid. The current job, which `fg` takes, comes last. */
  readonly jobs = new Map<number, Job>();
  /** How often `$RANDOM` has been read. */
  draws = 0;
  line = 1;
  loopDepth = 0;
  /** Above 0 within a condition, where `set -e` does not apply. */
  conditionDepth = 0;
  /** Set by Ctrl-C, until the next prompt. */
  isInterrupted = false;
  /** How many commands have run since time last passed; see execute.ts. */
  readonly burst = { sinceNs: 0, commands: 0 };

  constructor(scope: Scope, exported: Readonly<Record<string, string>>, isInteractive = false) {
    this.scope = scope;
    this.variables = new Map(Object.entries(exported));
    this.exported = new Set(Object.keys(exported));
    this.isInteractive = isInteractive;
  }
}

/** Ends a script, or the line that was typed. The message may be empty. */
export class Abort extends Error {
  override name = "Abort";
  readonly status: number;
  constructor(message: string, status = 1) {
    super(message);
    this.status = status;
  }
}

/** Also ends an interactive shell. Thrown by `exit`, and by a failure under `set -e`. */
export class Exit extends Abort {}

/** Thrown by `break` and `continue`. */
export class LoopJump {
  readonly kind: "break" | "continue";
  loops: number;
  constructor(kind: "break" | "continue", loops: number) {
    this.kind = kind;
    this.loops = loops;
  }
}

/** Passes a command's status on, unless `set -e` makes it the end of the shell. */
export function checkStatus({ scope, conditionDepth }: Shell, status: number): number {
  const isFatal = status !== 0 && scope.options.includes("e") && conditionDepth === 0;
  if (isFatal) throw new Exit("", status);
  return status;
}

export function complain({ scope, line }: Shell, message: string): Operation {
  return printError(`${scope.isScriptFile ? `${scope.name}: line ${line}` : "sh"}: ${message}`);
}
