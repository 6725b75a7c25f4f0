// for, while and until.
import type { Operation } from "../call.ts";
import { compute, ms, now } from "../lib/time.ts";
import { execute, executeCondition } from "./execute.ts";
import { expandFields } from "./expand.ts";
import { LoopJump, type Shell } from "./state.ts";
import type { ForLoop, WhileLoop } from "./syntax.ts";

const FREE_COMMANDS = 10_000;
/** A loop that gets this far is taken to be endless, and so is emulated in longer strides. */
const ENDLESS_AFTER_COMMANDS = 200_000;

/**
 * Commands take no time, so a loop that never sleeps would hold the clock still for ever, and
 * with it Ctrl-C. After a while it uses the CPU instead, as `while :; do :; done` does on Linux.
 */
function* chargeForSpinning({ burst }: Shell): Operation {
  const nowNs = yield* now();
  if (nowNs !== burst.sinceNs) Object.assign(burst, { sinceNs: nowNs, commands: 0 });
  if (++burst.commands <= FREE_COMMANDS) return;
  yield* compute(ms(burst.commands < ENDLESS_AFTER_COMMANDS ? 1 : 100));
  burst.sinceNs = yield* now();
}

/** `round` gives the status of the body, or undefined if the loop is over. */
function* repeat(shell: Shell, round: () => Operation<number | undefined>): Operation<number> {
  for (let status = 0; ; yield* chargeForSpinning(shell)) {
    shell.loopDepth++;
    try {
      const next = yield* round();
      if (next === undefined) return status;
      status = next;
    } catch (jump) {
      if (!(jump instanceof LoopJump) || --jump.loops > 0) throw jump;
      if (jump.kind === "break") return 0;
      status = 0;
    } finally {
      shell.loopDepth--;
    }
  }
}

export function* runFor(shell: Shell, { name, words, body }: ForLoop): Operation<number> {
  const values = (yield* expandFields(shell, words)).values();
  return yield* repeat(shell, function* (): Operation<number | undefined> {
    const { value } = values.next();
    if (value === undefined) return undefined;
    shell.variables.set(name, value);
    return yield* execute(shell, body);
  });
}

export function runWhile(shell: Shell, { test, body, step }: WhileLoop): Operation<number> {
  let rounds = 0;
  return repeat(shell, function* (): Operation<number | undefined> {
    if (step && rounds++ > 0) yield* execute(shell, step);
    return (yield* executeCondition(shell, test)) === 0 ? yield* execute(shell, body) : undefined;
  });
}
