// What a worker thread does besides taking steps: wait, show that it is alive, and halt.
import { Activity, Line, Request, ringDoorbell, WORKER_WORDS, WorkerWord } from "./bus.ts";
import { board, core, Halt, MachineHalted } from "./core.ts";
import { bus } from "./ram.ts";

/** Tells the host's watchdog that this worker is getting on. */
export function beat(): void {
  bus.workers[core.worker * WORKER_WORDS + WorkerWord.Steps]++;
}

export function setActivity(activity: number): void {
  bus.workers[core.worker * WORKER_WORDS + WorkerWord.Activity] = activity;
}

/** `Atomics.wait`, excused from the watchdog. */
export function sleepOn(words: Int32Array, index: number, seen: number, timeoutMs: number): void {
  const activity = bus.workers[core.worker * WORKER_WORDS + WorkerWord.Activity];
  setActivity(Activity.Waiting);
  Atomics.wait(words, index, seen, timeoutMs);
  beat();
  setActivity(activity);
}

/** Read this before testing a condition, then pass it to `awaitDoorbell`: no ring is lost. */
export function readDoorbell(): number {
  return Atomics.load(bus.workers, core.worker * WORKER_WORDS + WorkerWord.Doorbell);
}

export function awaitDoorbell(seen: number, timeoutMs: number): void {
  sleepOn(bus.workers, core.worker * WORKER_WORDS + WorkerWord.Doorbell, seen, timeoutMs);
}

/** The first reason stands, except that a fault overrides any other. */
export function halt(reason: number): void {
  if (reason === Halt.Fault) Atomics.store(board.halt, 0, reason);
  else Atomics.compareExchange(board.halt, 0, Halt.No, reason);
  for (let worker = 0; worker < core.cpuCount; worker++) ringDoorbell(bus, worker);
}

export function isHalted(): boolean {
  return Atomics.load(board.halt, 0) !== Halt.No;
}

/** Clears and returns the terminal's pending requests. */
export function takeTerminalRequests(): number {
  return Atomics.and(bus.lines, Line.Requests, Request.Stop) & ~Request.Stop;
}

const SPINS_BEFORE_SLEEP = 100;
const BACK_OFF_MS = 0.05;
const neverChanges = new Int32Array(new SharedArrayBuffer(4));

/**
 * One turn of a wait for another core to leave a short critical section. That core may have no
 * host CPU just now, so spinning soon gives way to sleeping. The watchdog keeps counting.
 */
export function relax(turn: number): void {
  if (!core.isLive) throw new Error("a core waits for another that cannot be running");
  if (Atomics.load(board.halt, 0) === Halt.Fault) throw new MachineHalted();
  if (turn > SPINS_BEFORE_SLEEP) Atomics.wait(neverChanges, 0, 0, BACK_OFF_MS);
}

function hostClockNs(): number {
  const [seconds, nanoseconds] = process.hrtime();
  return seconds * 1e9 + nanoseconds;
}

export function startWallClock(): void {
  board.wallOriginNs[0] = hostClockNs();
}

/** The wall clock, on the machine's time axis. */
export function wallNowNs(): number {
  return hostClockNs() - board.wallOriginNs[0];
}
