// Unloading and loading modules under the tasks that use them.
import { type ModuleInfo, ModuleSyscall } from "../../kernel/abi/modules.ts";
import { RTMON } from "../../kernel/abi/rtmon.ts";
import { type Operation, replyOf, trap, trapWith } from "../call.ts";
import type { Dice } from "./dice.ts";

/** One of the user's modules if there are any, and else rtmon. It is loaded more often than not. */
export function* reloadModule(files: readonly string[], dice: Dice): Operation {
  const file = dice.pick(files) ?? null;
  const loaded = (yield* replyOf<ModuleInfo[]>(trap(ModuleSyscall.List))) ?? [];
  const module = loaded.find((candidate) => candidate.file === file);
  if (!module) yield* trapWith(ModuleSyscall.Load, file ?? RTMON);
  else if (dice.oneIn(3)) yield* trapWith(ModuleSyscall.Unload, module.name);
}
