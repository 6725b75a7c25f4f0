// Reads the schedules that host/viewer/html.ts put in the page.
import { collectSchedule, type Summary } from "../../trace/schedule.ts";
import { decodeSchedule } from "../codec.ts";
import { type Lane, lanesOf } from "../lanes.ts";

const FEW_CPUS = 4;

function decodeBase64(text: string): Uint8Array {
  const binary = atob(text);
  const bytes = new Uint8Array(binary.length);
  for (let index = 0; index < binary.length; index++) bytes[index] = binary.charCodeAt(index);
  return bytes;
}

export function loadLanes(): Lane[] {
  const traces: Lane[][] = [];
  const isStacked = document.querySelectorAll("script[data-kind=summary]").length > 1;
  let chunks: Uint8Array[] = [];
  for (const script of document.querySelectorAll<HTMLElement>("script[data-kind]")) {
    const text = script.textContent ?? "";
    if (script.dataset.kind === "records") chunks.push(decodeBase64(text));
    else {
      const { title, summary }: { title: string; summary: Summary } = JSON.parse(text);
      const sink = collectSchedule((schedule) =>
        traces.push(lanesOf(title, schedule, isStacked ? 0 : FEW_CPUS)),
      );
      chunks.forEach(decodeSchedule(sink));
      sink.finish(summary);
      chunks = [];
    }
  }
  return traces.flat();
}
