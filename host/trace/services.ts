// What the guest's trace-cmd and kernelshark ask of the host. The work is loaded when first used.
import type { Service, Services } from "../load/services.ts";

const NAMES = [
  "startRecording",
  "stopRecording",
  "listTraceEvents",
  "openReport",
  "continueReport",
  "drawRecording",
] as const;

export const traceServices: Services = Object.fromEntries(
  NAMES.map((name): [string, Service] => [
    name,
    async (argument, { session }) => {
      if (!session) throw new Error("tracing works under rtemu run and rtemu shell only");
      return (await import("./guest-tracing.ts"))[name](session, argument);
    },
  ]),
);
