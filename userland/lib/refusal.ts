// Why a module, or the loader of modules, has refused a call.
import { strerror } from "../../kernel/abi/errno.ts";
import { lastCall } from "../call.ts";

/** Call straight after the failure. A module need not give a reason, but it has set errno. */
export function reasonOfLastCall(): string {
  return lastCall.reply === undefined ? strerror(lastCall.errno) : JSON.parse(lastCall.reply);
}
