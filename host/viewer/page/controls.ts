// The buttons and keys, and the readouts beside them.
import { formatTime } from "../../base/axis.ts";
import { describeNoMisses, historyOf } from "../lanes.ts";
import { byId, count } from "./dom.ts";
import type { Plot } from "./plot.ts";
import type { Pointer } from "./pointer.ts";
import type { View } from "./view.ts";

const ZOOM_STEP = 2;
const PAN_STEP = 0.2;
const SCROLL_STEP = 72;

interface Command {
  readonly keys: readonly string[];
  readonly button?: string;
  readonly run: () => void;
}

function commandsOf(view: View, plot: Plot, pointer: Pointer): Command[] {
  const flipTheme = (): void => view.setTheme(view.themeName === "dark" ? "light" : "dark");
  return [
    { keys: ["+", "=", "w"], button: "zoom-in", run: () => view.zoom(ZOOM_STEP, pointer.timeNs) },
    { keys: ["-", "s"], button: "zoom-out", run: () => view.zoom(1 / ZOOM_STEP, pointer.timeNs) },
    { keys: ["0"], button: "fit", run: () => view.show(view.startNs, Infinity) },
    { keys: ["arrowleft"], run: () => view.pan(-PAN_STEP) },
    { keys: ["arrowright"], run: () => view.pan(PAN_STEP) },
    { keys: ["arrowup"], run: () => plot.scroller.scrollBy(0, -SCROLL_STEP) },
    { keys: ["arrowdown"], run: () => plot.scroller.scrollBy(0, SCROLL_STEP) },
    { keys: ["home"], run: () => view.show(view.startNs) },
    { keys: ["end"], run: () => view.show(view.endNs) },
    { keys: ["a"], run: () => pointer.placeMarker(0) },
    { keys: ["b"], run: () => pointer.placeMarker(1) },
    { keys: ["n"], button: "next-miss", run: () => view.stepMiss(1) },
    { keys: ["p"], button: "previous-miss", run: () => view.stepMiss(-1) },
    { keys: ["."], run: () => view.stepJob(1) },
    { keys: [","], run: () => view.stepJob(-1) },
    { keys: ["j"], run: () => view.stepTask(1) },
    { keys: ["k"], run: () => view.stepTask(-1) },
    { keys: ["z"], run: () => view.zoomToJob() },
    { keys: ["escape"], run: () => view.clear() },
    { keys: ["/"], run: () => byId("filter").focus() },
    { keys: ["t"], button: "theme", run: flipTheme },
    { keys: ["?"], button: "show-help", run: () => byId<HTMLDialogElement>("help").showModal() },
  ];
}

export function connectControls(view: View, plot: Plot, pointer: Pointer): void {
  const commands = commandsOf(view, plot, pointer);
  const filter = byId<HTMLInputElement>("filter");
  for (const { button, run } of commands) if (button) byId(button).onclick = run;
  filter.oninput = () => view.filter(filter.value);
  addEventListener("keydown", (event) => {
    if (event.target === filter && event.key === "Enter") plot.canvas.focus();
    const isTaken = event.target === filter || byId<HTMLDialogElement>("help").open;
    if (isTaken || event.ctrlKey || event.metaKey || event.altKey) return;
    const command = commands.find(({ keys }) => keys.includes(event.key.toLowerCase()));
    if (!command) return;
    event.preventDefault();
    command.run();
  });
}

export function showRange({ fromNs, toNs, markersNs: [aNs, bNs] }: View): void {
  // No more digits than the zoom can tell apart.
  const stepNs = 10 ** Math.max(Math.floor(Math.log10(toNs - fromNs)) - 3, 0);
  const edge = (timeNs: number): string => formatTime(Math.round(timeNs / stepNs) * stepNs);
  const parts = [
    aNs !== undefined && `A ${formatTime(aNs)}`,
    bNs !== undefined && `B ${formatTime(bNs)}`,
    aNs !== undefined && bNs !== undefined && `interval ${formatTime(Math.abs(bNs - aNs))}`,
  ];
  byId("range").textContent = `Showing ${edge(fromNs)} to ${edge(toNs)}`;
  byId("measure").textContent = parts.filter(Boolean).join(" · ");
}

export function showMisses({ misses, missIndex, lanes }: View): void {
  const unmarked = lanes.reduce(
    (sum, lane) => sum + (lane.kind === "task" ? historyOf(lane).unbegunMisses : 0),
    0,
  );
  const place = `${missIndex < 0 ? "" : `${count(missIndex + 1)} of `}${count(misses.length + unmarked)}`;
  byId("next-miss").textContent =
    misses.length > 0 ? `Next miss (${place})` : describeNoMisses(lanes);
  for (const id of ["next-miss", "previous-miss"])
    byId(id).toggleAttribute("disabled", misses.length === 0);
}
