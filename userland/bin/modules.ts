// insmod, rmmod and lsmod.
import { basename } from "node:path";
import { callHost } from "../../kernel/abi/host.ts";
import { type ModuleInfo, ModuleSyscall } from "../../kernel/abi/modules.ts";
import { RTMON } from "../../kernel/abi/rtmon.ts";
import { type Operation, replyOf, trap, trapWith } from "../call.ts";
import { print, printError } from "../lib/io.ts";
import { reasonOfLastCall } from "../lib/refusal.ts";
import type { BuiltIn } from "../programs.ts";

function* showUsage(usage: string, args: string[]): Operation<number> {
  const isAsked = args[0] === "--help";
  yield* (isAsked ? print : printError)(`Usage: ${usage}`);
  return isAsked ? 0 : 1;
}

function* listModules(): Operation<ModuleInfo[]> {
  return (yield* replyOf<ModuleInfo[]>(trap(ModuleSyscall.List))) ?? [];
}

function* insert(args: string[]): Operation<number> {
  const [name] = args;
  if (args.length !== 1 || name.startsWith("-")) {
    return yield* showUsage(`insmod FILE.ts, or insmod ${RTMON}`, args);
  }
  const file = name === RTMON ? RTMON : callHost<string | null>("findProgram", name);
  if (file !== null && (yield* trapWith(ModuleSyscall.Load, file)) === 0) return 0;
  const reason = file === null ? "there is no such .ts or .js file" : reasonOfLastCall();
  yield* printError(`insmod: ERROR: could not insert module ${name}: ${reason}`);
  return 1;
}

/** As Linux takes hello.ko for hello, this takes the file that a module came from. */
function* resolveName(name: string): Operation<string> {
  const modules = yield* listModules();
  return modules.find(({ file }) => file && basename(file) === basename(name))?.name ?? name;
}

function* remove(names: string[]): Operation<number> {
  if (names.length === 0 || names[0].startsWith("-"))
    return yield* showUsage("rmmod NAME...", names);
  let status = 0;
  for (const name of names) {
    if ((yield* trapWith(ModuleSyscall.Unload, yield* resolveName(name))) === 0) continue;
    yield* printError(`rmmod: ERROR: ${reasonOfLastCall()}`);
    status = 1;
  }
  return status;
}

function formatRow(name: string, timers: string, syscalls: string, file: string): string {
  return `${name.padEnd(19)} ${timers.padStart(6)}  ${syscalls.padEnd(21)} ${file}`;
}

function* list(args: string[]): Operation<number> {
  if (args.length > 0) return yield* showUsage("lsmod", args);
  yield* print(formatRow("Module", "Timers", "Syscalls", "File"));
  for (const { name, armedTimers, syscalls, file } of (yield* listModules()).reverse()) {
    yield* print(formatRow(name, `${armedTimers}`, syscalls.join() || "-", file ?? "(built in)"));
  }
  return 0;
}

export const insmod: BuiltIn = { summary: "load a kernel module on every core", main: insert };
export const rmmod: BuiltIn = { summary: "unload kernel modules", main: remove };
export const lsmod: BuiltIn = { summary: "list the kernel modules, newest first", main: list };
