// insmod, rmmod and lsmod.
import { basename } from "node:path";
import { callHost } from "../../kernel/abi/host.ts";
import { type ModuleInfo, ModuleSyscall } from "../../kernel/abi/modules.ts";
import { RTMON } from "../../kernel/abi/rtmon.ts";
import { type Operation, replyOf, trap, trapWith } from "../call.ts";
import { print, printError } from "../lib/io.ts";
import { reasonOfLastCall } from "../lib/refusal.ts";
import { CommandError, defineCommand, getopt, UsageError } from "./getopt.ts";

function* listModules(): Operation<ModuleInfo[]> {
  return (yield* replyOf<ModuleInfo[]>(trap(ModuleSyscall.List))) ?? [];
}

export const insmod = defineCommand({
  name: "insmod",
  summary: "load a kernel module on every core",
  usage: `insmod FILE.ts\n       insmod ${RTMON}`,
  *main(args: string[]): Operation {
    const { operands } = getopt(args, {});
    if (operands.length !== 1) throw new UsageError("expected one file");
    const [name] = operands;
    const file = name === RTMON ? RTMON : callHost<string | null>("findProgram", name);
    if (file !== null && (yield* trapWith(ModuleSyscall.Load, file)) === 0) return;
    const reason = file === null ? "there is no such .ts or .js file" : reasonOfLastCall();
    throw new CommandError(`ERROR: could not insert module ${name}: ${reason}`);
  },
});

/** As Linux takes hello.ko for hello, this takes the file that a module came from. */
function* resolveName(name: string): Operation<string> {
  const modules = yield* listModules();
  return modules.find(({ file }) => file && basename(file) === basename(name))?.name ?? name;
}

export const rmmod = defineCommand({
  name: "rmmod",
  summary: "unload kernel modules",
  usage: "rmmod NAME...",
  *main(args: string[]): Operation<number> {
    const { operands } = getopt(args, {});
    if (operands.length === 0) throw new CommandError("ERROR: missing module name.");
    let status = 0;
    for (const name of operands) {
      if ((yield* trapWith(ModuleSyscall.Unload, yield* resolveName(name))) === 0) continue;
      yield* printError(`rmmod: ERROR: ${reasonOfLastCall()}`);
      status = 1;
    }
    return status;
  },
});

function formatRow(name: string, timers: string, syscalls: string, file: string): string {
  return `${name.padEnd(19)} ${timers.padStart(6)}  ${syscalls.padEnd(21)} ${file}`;
}

export const lsmod = defineCommand({
  name: "lsmod",
  summary: "list the kernel modules, newest first, with their armed timers",
  usage: "lsmod",
  *main(args: string[]): Operation {
    if (args.length > 0) throw new UsageError("expected no arguments");
    yield* print(formatRow("Module", "Timers", "Syscalls", "File"));
    for (const { name, armedTimers, syscalls, file } of (yield* listModules()).reverse()) {
      yield* print(formatRow(name, `${armedTimers}`, syscalls.join() || "-", file ?? "(built in)"));
    }
  },
});
