// An event as `trace-cmd report` prints it, whose plugins reword a few kinds.
import { Kind, TaskState, type TraceEvent } from "../events.ts";
import { formatFields, formatNumber, formatPlace, formatSeconds } from "./text-writer.ts";

export interface ReportStyle {
  /** -t */
  readonly hasNanoseconds: boolean;
  /** -N */
  readonly isPlain: boolean;
}

function plainFields(event: TraceEvent): string {
  return formatFields(event).replace(/^hrtimer=0*/, "hrtimer=0x");
}

function rewordedFields(event: TraceEvent): string {
  const { kind, numbers, texts } = event;
  const task = (at: number): string => `${texts[at]}:${numbers[at + 1]} [${numbers[at + 2]}]`;
  const timer = `hrtimer=0x${numbers[0].toString(16)}`;
  switch (kind) {
    case Kind.Switch: {
      // The plugin has the letters of an older kernel.
      const state = numbers[3] === TaskState.X ? "Z" : formatNumber("state", numbers[3])[0];
      return `${task(0)} ${state} ==> ${task(4)}`;
    }
    case Kind.Wakeup:
      return `${task(0)} CPU:${formatNumber("cpu", numbers[3])}`;
    case Kind.TimerStart:
      return `${timer} function=${texts[1]}/0x0 expires=${numbers[2]} softexpires=${numbers[3]}`;
    case Kind.TimerExpire:
      return `${timer} now=${numbers[2]} function=${texts[1]}/0x0`;
    default:
      return plainFields(event);
  }
}

export function reportLine(event: TraceEvent, { hasNanoseconds, isPlain }: ReportStyle): string {
  const time = hasNanoseconds
    ? formatSeconds(event.timeNs, 9).padStart(15)
    : formatSeconds(event.timeNs + 500, 6).padStart(12);
  const fields = isPlain ? plainFields(event) : rewordedFields(event);
  return `${formatPlace(event, 5)} ${time}: ${`${event.kind.name}:`.padEnd(21)} ${fields}`;
}
