import { formatTime } from "../../base/axis.ts";
import type { Lane } from "../lanes.ts";
import { taskColour } from "../painter.ts";
import { type Bin, histogramOf } from "../statistics.ts";
import { count, element } from "./dom.ts";
import type { View } from "./view.ts";

/** Striped, since red alone would not tell it from green. */
const LATE = "repeating-linear-gradient(var(--miss) 0 3px, transparent 3px 4px)";

/** Response times from 0 up to `endNs`. A click on a bar shows its slowest job. */
export function histogram(
  view: View,
  lane: Lane,
  worstNs: number,
  mostBins: number,
): { bars: HTMLElement; endNs: number } {
  const { binNs, bins } = histogramOf(lane.jobs, worstNs, mostBins);
  const tallest = Math.max(...bins.map((bin) => bin.count));
  const colour = taskColour(view.theme, lane.trace.colours[lane.index]);
  const block = (jobs: number, background: string): HTMLElement[] => {
    const made = element("div");
    Object.assign(made.style, { height: `${(100 * jobs) / tallest}%`, background });
    return jobs > 0 ? [made] : [];
  };
  const bar = (bin: Bin, index: number): HTMLElement => {
    const made = element(
      "div.bin",
      ...block(bin.misses, LATE),
      ...block(bin.count - bin.misses, colour),
    );
    if (bin.count === 0) return made;
    const late = bin.misses > 0 ? `, ${count(bin.misses)} late` : "";
    made.title = `Over ${formatTime(index * binNs)}, up to ${formatTime((index + 1) * binNs)}: ${count(bin.count)}${late}`;
    made.onclick = () => view.reveal(lane, bin.slowest);
    return made;
  };
  return { bars: element("div.histogram", ...bins.map(bar)), endNs: bins.length * binNs };
}
