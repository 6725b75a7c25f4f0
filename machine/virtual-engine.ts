// The `inline` and `threads` engines: the same steps in the same order, in virtual time.
//
// On `threads`, one worker at a time has the turn. It takes every core's steps, as all state is in
// RAM, until a step needs another worker or a window lets local cores run on their own workers.

import { firstCpu, updateAgenda } from "./agenda.ts";
import { Line, Request, ringDoorbell } from "./bus.ts";
import {
  board,
  core,
  Halt,
  isWorkNext,
  Precedence,
  registers,
  type Software,
  takeStep,
} from "./core.ts";
import { countSteps } from "./jit.ts";
import { flushLog } from "./log.ts";
import { bus, defineGlobals, definePerCpu, INT, perCpu } from "./ram.ts";
import {
  actsInWindow,
  closeWindow,
  earliestCommonStopNs,
  openWindow,
  runAhead,
} from "./run-ahead.ts";
import {
  awaitDoorbell,
  beat,
  halt,
  isHalted,
  readDoorbell,
  sleepOn,
  takeTerminalRequests,
  wallNowNs,
} from "./worker.ts";

export interface VirtualOptions {
  /** Whether each core has a worker of its own. */
  readonly isThreaded: boolean;
  /** Whether virtual time waits for the wall clock, and for the terminal. */
  readonly isPaced: boolean;
  /** When to hand over to another engine without halting, or Infinity. */
  readonly untilNs: number;
}

/** Far more than any workload needs. It keeps a livelock from hanging the host. */
const MAX_STEPS_PER_INSTANT = 3e7;

const Order = { None: 0, TakeTurn: 1, RunAhead: 2, Leave: 3 } as const;
const mailbox = definePerCpu({ order: INT });
const engine = defineGlobals({ coresAhead: INT, isStopping: INT, stepsThisInstant: INT });

/** Returns whether it has acted, on `core.cpu`, ahead of the step that is due at `nextNs`. */
type Steer = (nextNs: number) => boolean;
const steering: { steer: Steer | undefined } = { steer: undefined };

/** `steer` is asked before timers fire, and before time passes. No core then runs ahead. */
export function connectSteering(steer: Steer | undefined): void {
  steering.steer = steer;
}

function isSteeredAside(nextNs: number): boolean {
  if (steering.steer === undefined) return false;
  core.nowNs = board.nowNs[0];
  if (!steering.steer(nextNs)) return false;
  updateAgenda();
  return true;
}

function give(worker: number, order: number): void {
  Atomics.store(mailbox.order, perCpu(worker), order);
  ringDoorbell(bus, worker);
}

/** Returns whether this worker was the last to come back, and so has the turn. */
function leaveWindow(): boolean {
  if (Atomics.sub(engine.coresAhead, 0, 1) !== 1) return false;
  closeWindow();
  return true;
}

/** Returns whether this worker still has the turn. */
function runWindow(software: Software, isThreaded: boolean): boolean {
  engine.coresAhead[0] = 1;
  for (let cpu = 0; cpu < core.cpuCount; cpu++) {
    if (!actsInWindow(cpu)) continue;
    if (!isThreaded) runAhead(software, cpu);
    else if (cpu !== core.worker) {
      Atomics.add(engine.coresAhead, 0, 1);
      give(cpu, Order.RunAhead);
    }
  }
  if (isThreaded && actsInWindow(core.worker)) runAhead(software, core.worker);
  return leaveWindow();
}

function serveRequests(software: Software, isPaced: boolean, nextNs: number): void {
  if (isPaced) board.nowNs[0] = Math.max(board.nowNs[0], Math.min(wallNowNs(), nextNs - 1));
  const requests = takeTerminalRequests();
  if (Atomics.and(bus.lines, Line.Requests, ~Request.Stop) & Request.Stop) {
    engine.isStopping[0] = 1;
    board.limitNs[0] = Math.min(board.limitNs[0], earliestCommonStopNs());
  } else {
    core.cpu = 0;
    core.nowNs = board.nowNs[0];
    software.onTerminalInterrupt(requests);
    updateAgenda();
  }
}

/** Returns whether the wall clock had reached `dueNs` already. */
function keepPace(dueNs: number): boolean {
  const earlyNs = dueNs - wallNowNs();
  if (earlyNs <= 0 || engine.isStopping[0]) return true;
  flushLog();
  sleepOn(bus.lines, Line.Requests, 0, earlyNs / 1e6);
  return false;
}

function haltBefore(nextNs: number, isPaced: boolean): void {
  const isIdle = nextNs === Infinity && !isPaced && board.nowNs[0] < board.limitNs[0];
  if (!isIdle) board.nowNs[0] = board.limitNs[0];
  if (engine.isStopping[0]) halt(Halt.Stopped);
  else halt(isIdle ? Halt.Idle : Halt.Limit);
}

/** Takes steps until the turn goes to another worker, or nobody needs it any more. */
function holdTurn(software: Software, { isThreaded, isPaced, untilNs }: VirtualOptions): void {
  for (;;) {
    const cpu = firstCpu();
    const row = perCpu(cpu);
    const nextNs = registers.nextNs[row];
    if (nextNs > board.nowNs[0]) {
      if (isSteeredAside(nextNs)) continue;
      const limitNs = Math.min(board.limitNs[0], untilNs);
      if (bus.lines[Line.Requests] !== 0) {
        serveRequests(software, isPaced, Math.min(nextNs, limitNs));
        continue;
      }
      if (nextNs >= untilNs && untilNs !== Infinity) {
        for (let worker = 0; worker < core.cpuCount; worker++) give(worker, Order.Leave);
        return;
      }
      if (isPaced && !keepPace(Math.min(nextNs, limitNs))) continue;
      if (nextNs >= limitNs) {
        haltBefore(nextNs, isPaced);
        return;
      }
      bus.progressNs[0] = nextNs;
      const mayRunAhead = !isPaced && steering.steer === undefined && software.isLocal(cpu);
      if (mayRunAhead && openWindow(software, nextNs, limitNs)) {
        if (runWindow(software, isThreaded)) continue;
        return;
      }
      board.nowNs[0] = nextNs;
      engine.stepsThisInstant[0] = 0;
    }
    if (registers.nextPrecedence[row] === Precedence.Timer && isSteeredAside(board.nowNs[0]))
      continue;
    if (isThreaded && isWorkNext(row) && software.workerFor(cpu) !== core.worker) {
      give(software.workerFor(cpu), Order.TakeTurn);
      return;
    }
    if (++engine.stepsThisInstant[0] > MAX_STEPS_PER_INSTANT)
      throw new Error("time has stopped: the cores take step after step within one instant");
    core.cpu = cpu;
    core.nowNs = board.nowNs[0];
    takeStep(software, row);
    updateAgenda();
    beat();
    countSteps(1);
  }
}

/** Runs this worker's part until the machine halts or reaches `untilNs`. */
export function runVirtual(software: Software, options: VirtualOptions): void {
  if (core.worker === 0) holdTurn(software, options);
  for (;;) {
    const doorbell = readDoorbell();
    const order = Atomics.exchange(mailbox.order, perCpu(core.worker), Order.None);
    if (isHalted() || order === Order.Leave) return;
    if (order === Order.None) awaitDoorbell(doorbell, Infinity);
    else if (order === Order.TakeTurn) holdTurn(software, options);
    else {
      runAhead(software, core.worker);
      if (leaveWindow()) holdTurn(software, options);
    }
  }
}
