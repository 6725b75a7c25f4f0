// Stands in for the root domains that Linux's cpusets make.
import { Errno } from "../../kernel/abi/errno.ts";
import type { Operation } from "../call.ts";
import { errno } from "../lib/io.ts";
import { setPartition } from "../lib/sched.ts";
import { listCpus } from "../lib/system.ts";
import { formatCpuList, requireCpus } from "./cpu-lists.ts";
import { printLines } from "./files.ts";
import { CommandError, defineCommand, getopt, systemError } from "./getopt.ts";

const USAGE = `partition [CPUS...]
Makes each list of CPUs, such as 2-3, a partition. Without any, prints the partitions.
A deadline task's affinity must cover a whole partition, and it stays within that one:

  partition 1
  taskset -c 1 chrt -d -T 10000000 -P 100000000 0 hog &`;

const WHY_BUSY = "a deadline task may use them, so make partitions before starting any";

export const partition = defineCommand({
  name: "partition",
  summary: "show or make the partitions within which deadline tasks run",
  usage: USAGE,
  *main(args: string[]): Operation {
    const lists = getopt(args, {}).operands;
    for (const [index, cpus] of lists.map((list) => requireCpus(list, "list")).entries()) {
      if ((yield* setPartition(cpus)) === 0) continue;
      const { message } = systemError(`cannot set CPUs ${lists[index]} apart`);
      throw new CommandError(errno() === Errno.EBUSY ? `${message}; ${WHY_BUSY}` : message);
    }
    if (lists.length > 0) return;
    const online = (yield* listCpus()).filter(({ isOnline }) => isOnline);
    yield* printLines([...new Set(online.map((cpu) => formatCpuList(cpu.partition)))]);
  },
});
