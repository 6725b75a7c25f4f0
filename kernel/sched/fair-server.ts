// Linux 6.12's fair server, in place of real-time throttling. Fair tasks are owed a runtime in each
// period, on each CPU. Only when they would otherwise no longer get it do real-time tasks wait.
import { core } from "../../machine/core.ts";
import { definePerCpu, FLOAT, INT, perCpu } from "../../machine/ram.ts";
import { bandwidthOf, FAIR_SERVER } from "../abi/sched.ts";
import type { Subsystem } from "../hooks.ts";
import { model } from "../model.ts";
import { settings } from "../sysctl.ts";
import { setClassThrottled } from "./core.ts";
import { fair } from "./fair.ts";
import { changeLimit } from "./partitions.ts";
import { realTimeClass } from "./realtime.ts";

/** Guarded by the run queue's lock. */
const server = definePerCpu({
  isServing: INT,
  deadlineNs: FLOAT,
  leftNs: FLOAT,
  /** When it last stopped serving. */
  stoppedNs: FLOAT,
});

/** For each CPU. It is admitted like a deadline task. */
export function serverBandwidth(): number {
  return model.isLinux612
    ? bandwidthOf(settings.serverRuntimeNs[0], settings.serverPeriodNs[0])
    : 0;
}

/** The new period began when the fair tasks had had `usedNs` less. */
function beginPeriod(q: number, usedNs: number): void {
  server.deadlineNs[q] = Math.max(core.nowNs, 0) - usedNs + settings.serverPeriodNs[0];
  server.leftNs[q] = settings.serverRuntimeNs[0] - usedNs;
}

/** The CPU's first fair task has come. This is the wake-up rule of a deadline task. */
export function startServer(cpu: number): void {
  const q = perCpu(cpu);
  // On Linux a task wakes its parent before it leaves the queue, which is thus never empty.
  if (server.stoppedNs[q] === core.nowNs && server.leftNs[q] > 0) return;
  const laxityNs = server.deadlineNs[q] - core.nowNs;
  const shareNs = (laxityNs * settings.serverRuntimeNs[0]) / settings.serverPeriodNs[0];
  if (server.leftNs[q] <= 0 || server.leftNs[q] > shareNs) beginPeriod(q, 0);
}

/** Its runtime is spent, or its tasks are gone. The caller calls `queueChanged`. */
export function stopServer(cpu: number): void {
  const q = perCpu(cpu);
  if (server.isServing[q]) server.stoppedNs[q] = core.nowNs;
  server.isServing[q] = 0;
  if (server.leftNs[q] <= 0) beginPeriod(q, 0);
  setClassThrottled(cpu, realTimeClass, false);
}

/** What fair tasks get anyway counts too. */
export function chargeServer(cpu: number, ranNs: number): void {
  const q = perCpu(cpu);
  const runtimeNs = settings.serverRuntimeNs[0];
  server.leftNs[q] -= ranNs;
  if (server.leftNs[q] <= 0 && !server.isServing[q] && runtimeNs > 0)
    beginPeriod(q, -server.leftNs[q] % runtimeNs);
}

/** For how long fair tasks keep real-time ones waiting, or Infinity if they do not. */
export function serverLeftNs(cpu: number): number {
  return server.isServing[perCpu(cpu)] ? server.leftNs[perCpu(cpu)] : Infinity;
}

/** For how long real-time tasks may go on. */
export function serverLaxityNs(cpu: number): number {
  const q = perCpu(cpu);
  if (fair.tasks[q] === 0 || settings.serverRuntimeNs[0] === 0) return Infinity;
  return server.deadlineNs[q] - server.leftNs[q] - core.nowNs;
}

/** The caller calls `queueChanged`. */
export function serveIfDue(cpu: number): void {
  if (serverLaxityNs(cpu) > 0) return;
  server.isServing[perCpu(cpu)] = 1;
  setClassThrottled(cpu, realTimeClass, true);
}

function changeServer(cell: Float64Array, value: number): number {
  const isValid = (): boolean => settings.serverRuntimeNs[0] <= settings.serverPeriodNs[0];
  return changeLimit(cell, value, isValid, (cpu) => {
    beginPeriod(perCpu(cpu), 0);
    stopServer(cpu);
  });
}

const MAX_PERIOD_NS = 2 ** 22 * 1e3;

export const fairServer: Subsystem = {
  linux: "6.12",
  settings: {
    "kernel.sched_fair_server_period_ns": [
      settings.serverPeriodNs,
      [1e5, MAX_PERIOD_NS],
      FAIR_SERVER.periodNs,
      changeServer,
    ],
    "kernel.sched_fair_server_runtime_ns": [
      settings.serverRuntimeNs,
      [0, MAX_PERIOD_NS],
      FAIR_SERVER.runtimeNs,
      changeServer,
    ],
  },
};
