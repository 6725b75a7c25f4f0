// For task sets, whose tasks are admitted during the set-up and start at their offsets.
import { Errno } from "../../kernel/abi/errno.ts";
import { RtmonSyscall } from "../../kernel/abi/rtmon.ts";
import { type Operation, trap } from "../call.ts";
import { errno } from "./io.ts";
import { reasonOfLastCall } from "./refusal.ts";
import { rtmonRefusal, set_rtmon, wait_until_next_period } from "./rtmon.ts";
import { sleepUntil } from "./time.ts";

/**
 * Has the caller admitted, runs `whenAdmitted`, and returns at `startNs`, when its first period
 * begins. Gives the reason instead if it is refused.
 */
export function* startRtmonAt(
  costMs: number,
  periodMs: number,
  startNs: number,
  whenAdmitted: () => Operation<unknown>,
): Operation<string | undefined> {
  if ((yield* trap(RtmonSyscall.Reserve, startNs, costMs, periodMs)) === 0) {
    yield* whenAdmitted();
    yield* wait_until_next_period();
    return undefined;
  }
  if (errno() !== Errno.ENOSYS) return reasonOfLastCall();
  // A user's module has replaced rtmon, and has only the public calls.
  yield* sleepUntil(startNs);
  if ((yield* set_rtmon(0, costMs, periodMs)) < 0) return rtmonRefusal();
  yield* whenAdmitted();
  return undefined;
}
