// The files of /proc and /sys that describe the whole machine.
import type { CpuInfo, TimerInfo } from "../../../kernel/abi/sched.ts";
import { formatCpuList } from "../cpu-lists.ts";

export const CPU_FOLDER = "/sys/devices/system/cpu";
const FULL_CAPACITY = 1024;

export interface Machine {
  readonly nowNs: number;
  readonly cpus: readonly CpuInfo[];
}

export function cpusWhere(cpus: readonly CpuInfo[], holds: (cpu: CpuInfo) => boolean): number[] {
  return cpus.flatMap((info, cpu) => (holds(info) ? [cpu] : []));
}

function interrupts({ cpus }: Machine): string[] {
  const online = cpusWhere(cpus, ({ isOnline }) => isOnline);
  const row = (label: string, count: "timerInterrupts" | "ipis", title: string): string =>
    `${label}: ${online.map((cpu) => `${String(cpus[cpu][count]).padStart(10)} `).join("")}  ${title}`;
  return [
    " ".repeat(11) + online.map((cpu) => `CPU${String(cpu).padEnd(8)}`).join(""),
    row("LOC", "timerInterrupts", "Local timer interrupts"),
    row("RES", "ipis", "Rescheduling interrupts"),
  ];
}

function address(id: number): string {
  return id.toString(16).padStart(16, "0");
}

function describeTimer(
  { id, handler, expiryNs }: TimerInfo,
  rank: number,
  nowNs: number,
): string[] {
  const leftNs = expiryNs - nowNs;
  return [
    ` #${rank}: <${address(id)}>, ${handler}, S:01`,
    ` # expires at ${expiryNs}-${expiryNs} nsecs [in ${leftNs} to ${leftNs} nsecs]`,
  ];
}

function timerList({ cpus, nowNs }: Machine): string[] {
  const describeCpu = (cpu: number): string[] => [
    "",
    `cpu: ${cpu}`,
    " clock 0:",
    `  .base:       ${address(cpu)}`,
    "  .index:      0",
    "  .resolution: 1 nsecs",
    "  .get_time:   ktime_get",
    "  .offset:     0 nsecs",
    "active timers:",
    ...cpus[cpu].timers.flatMap((timer, rank) => describeTimer(timer, rank, nowNs)),
  ];
  return [
    "Timer List Version: v0.9",
    "HRTIMER_MAX_CLOCK_BASES: 8",
    `now at ${nowNs} nsecs`,
    ...cpusWhere(cpus, ({ isOnline }) => isOnline).flatMap(describeCpu),
  ];
}

function uptime({ cpus, nowNs }: Machine): string[] {
  const idleNs = cpus.reduce((sum, cpu) => sum + cpu.idleNs, 0);
  return [[nowNs, idleNs].map((timeNs) => (Math.floor(timeNs / 1e7) / 100).toFixed(2)).join(" ")];
}

/** By path, what gives the file's lines. */
export function machineFiles(machine: Machine): Map<string, () => string[]> {
  const { cpus } = machine;
  const listOf = (holds: (cpu: CpuInfo) => boolean) => (): string[] => [
    formatCpuList(cpusWhere(cpus, holds)),
  ];
  const files = new Map([
    ["/proc/interrupts", () => interrupts(machine)],
    ["/proc/timer_list", () => timerList(machine)],
    ["/proc/uptime", () => uptime(machine)],
    [`${CPU_FOLDER}/online`, listOf(({ isOnline }) => isOnline)],
    [`${CPU_FOLDER}/offline`, listOf(({ isOnline }) => !isOnline)],
    [`${CPU_FOLDER}/isolated`, listOf(({ isIsolated }) => isIsolated)],
    [`${CPU_FOLDER}/present`, listOf(() => true)],
    [`${CPU_FOLDER}/possible`, listOf(() => true)],
  ]);
  const topSpeed = Math.max(...cpus.map(({ speed }) => speed));
  cpus.forEach(({ isOnline, speed }, cpu) => {
    const capacity = Math.round((FULL_CAPACITY * speed) / topSpeed);
    files.set(`${CPU_FOLDER}/cpu${cpu}/cpu_capacity`, () => [String(capacity)]);
    if (cpu > 0) files.set(`${CPU_FOLDER}/cpu${cpu}/online`, () => [isOnline ? "1" : "0"]);
  });
  return files;
}
