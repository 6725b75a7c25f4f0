import * as os from "rtemu";
import { type Case, inTurn, type Op, on, policyOf, sleeper, start, target } from "./setups.ts";

const { SIGSTOP, SIGCONT, SIGTERM, SIGKILL, SIGUSR1 } = os.Signal;
const NANOSLEEP = 35;
const signalOf = (name: string) => os.Signal[name as keyof typeof os.Signal] ?? Number(name);

/** Sends the signals to a sleeper, and says what has become of it. */
function* fateAfter(...signals: number[]): Op {
  const pid = yield* sleeper();
  for (const signal of signals) yield* os.kill(pid, signal);
  const end = yield* os.waitpid(pid, os.WaitFlag.WNOHANG);
  if (!end) return (yield* os.taskInfo(pid))?.state === "T" ? "stays stopped" : "goes on";
  return { [SIGTERM]: "dies by SIGTERM", [SIGKILL]: "dies at once" }[end.signal];
}

/** As clock_nanosleep reports it: the error number. The sleep must take `expectedMs`. */
function* timedSleep(sleep: (nowNs: number) => Op<number>, expectedMs: number): Op {
  const startNs = yield* os.now();
  const result = yield* sleep(startNs);
  os.assert((yield* os.now()) - startNs === os.ms(expectedMs));
  return result < 0 ? os.errno() : result;
}

function* signalMeLater(script: string): Op {
  yield* os.sigaction(SIGUSR1, function* () {});
  yield* os.spawn("sh", ["-c", script, "sh", yield* os.getpid()]);
}

/** A process that stays until it is killed. Its second thread has the next id. */
export function* twoThreads(): Op {
  yield* (yield* os.startThread(os.pause)).join();
}

export const signalCases: Case[] = [
  [
    /^kill: (\w+ pid|zombie|pid 1), (?:signal )?(\S+)/,
    (who, signal) => on(target(who), (pid) => os.kill(pid, signalOf(signal))),
  ],
  [/^kill: SIGTERM .* to a stopped process/, () => fateAfter(SIGSTOP, SIGTERM)],
  [/^kill: then SIGCONT/, () => fateAfter(SIGSTOP, SIGTERM, SIGCONT)],
  [/^kill: SIGKILL to a stopped process/, () => fateAfter(SIGSTOP, SIGKILL)],
  [/^sigaction: handler for (\w+)/, (signal) => os.sigaction(signalOf(signal), function* () {})],
  [
    /^kill: SIGTERM to the tid/,
    function* () {
      const pid = yield* start(0xf, "./replay-rows.ts", "two-threads");
      os.assert((yield* os.taskInfo(pid + 1))?.tgid === pid);
      yield* os.kill(pid + 1, SIGTERM);
      return (yield* os.waitpid(pid))?.signal === SIGTERM && "process killed by SIGTERM";
    },
  ],
  [
    /^clock_nanosleep: (\w+), absolute time 100 ms in the past/,
    (policy) =>
      inTurn(
        os.sched_setscheduler(0, policyOf(policy), policyOf(policy)),
        os.sleep(os.ms(100)),
        timedSleep((nowNs) => os.sleepUntil(nowNs - os.ms(100)), 0),
      ),
  ],
  [/^clock_nanosleep: relative 0/, () => timedSleep(() => os.sleep(0), 0)],
  [/^clock_nanosleep: tv_n?sec -1/, () => timedSleep(() => os.syscall(NANOSLEEP, -1), 0)],
  [
    /^clock_nanosleep: (relative|absolute) \+?500 ms, handled signal after 100 ms \(/,
    (kind) =>
      inTurn(
        signalMeLater("sleep 0.1; kill -USR1 $1"),
        timedSleep((now) => (kind === "relative" ? os.sleep(5e8) : os.sleepUntil(now + 5e8)), 100),
      ),
  ],
  [
    /^clock_nanosleep: relative 500 ms, SIGSTOP/,
    () =>
      inTurn(
        signalMeLater("sleep 0.1; kill -STOP $1; sleep 0.2; kill -CONT $1"),
        timedSleep(() => os.sleep(os.ms(500)), 500),
      ),
  ],
];
