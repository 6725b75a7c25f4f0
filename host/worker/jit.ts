import { setFlagsFromString } from "node:v8";

/**
 * The kernel is many small functions, and V8's default budget leaves most of them as calls.
 * Inlining them doubles the speed of a long run. Campaigns and `live` do without: their paths are
 * so many that compiling would cost more than it saves. The flags hold for the whole process, and
 * change no behaviour.
 */
export function raiseInliningBudget(): void {
  setFlagsFromString("--max-inlined-bytecode-size-small=200");
  setFlagsFromString("--max-inlined-bytecode-size-cumulative=5000");
  setFlagsFromString("--max-inlined-bytecode-size-absolute=20000");
}
