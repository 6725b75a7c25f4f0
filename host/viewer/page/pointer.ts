// The mouse, and fingers: zooming, panning, hovering, selecting and placing markers.
import { timeAt, xOf } from "../draw.ts";
import { byId } from "./dom.ts";
import { describeSpot, jobAt, type Spot, snap } from "./hit.ts";
import type { Plot } from "./plot.ts";
import type { View } from "./view.ts";

const REACH_PIXELS = 5;
const DRAG_PIXELS = 4;
const WHEEL_PIXELS_PER_DOUBLING = 250;
const PIXELS_PER_WHEEL_LINE = 30;

export class Pointer {
  readonly #view: View;
  readonly #plot: Plot;
  readonly #tooltip = byId("tooltip");
  /** While it is over the plot. */
  #position: MouseEvent | undefined;
  #isDragging = false;
  /** The marker that the next click on the axis places. */
  #nextMarker = 0;

  constructor(view: View, plot: Plot) {
    this.#view = view;
    this.#plot = plot;
    for (const canvas of [plot.axis, plot.canvas]) {
      canvas.addEventListener("wheel", (event) => this.#onWheel(event), { passive: false });
      canvas.addEventListener("pointermove", (event) => this.#hover(event));
      canvas.addEventListener("pointerleave", () => this.#hover(undefined));
    }
    plot.axis.addEventListener("pointerdown", (event) => this.#pressAxis(event));
    plot.canvas.addEventListener("pointerdown", (event) => this.#pressLanes(event));
    byId("divider").addEventListener("pointerdown", (event) => this.#pressDivider(event));
    plot.canvas.addEventListener("dblclick", () => view.zoomToJob());
    view.on(["range", "selection"], () => this.#tooltip.toggleAttribute("hidden", true));
  }

  #spotOf({ clientX }: MouseEvent): Spot {
    const { scale } = this.#plot;
    const timeNs = timeAt(scale, clientX);
    return { timeNs, reachNs: timeAt(scale, clientX + REACH_PIXELS) - timeNs };
  }

  #isOverPlot({ clientX }: MouseEvent): boolean {
    return clientX >= this.#plot.scale.left - REACH_PIXELS;
  }

  #laneOf({ clientY }: MouseEvent): ReturnType<Plot["laneAt"]> {
    const y = clientY - this.#plot.canvas.getBoundingClientRect().top;
    return y < 0 ? undefined : this.#plot.laneAt(y);
  }

  /** The time under the pointer, if it is over the plot. */
  get timeNs(): number | undefined {
    return this.#position && this.#spotOf(this.#position).timeNs;
  }

  placeMarker(marker: number, event = this.#position): void {
    if (!event) return;
    const lane = this.#laneOf(event);
    const lanes = lane?.spans.length ? [lane] : this.#plot.visibleLanes;
    this.#view.setMarker(marker, snap(lanes, this.#spotOf(event)));
    this.#nextMarker = 1 - marker;
  }

  #hover(event: MouseEvent | undefined): void {
    const tooltip = this.#tooltip;
    this.#position = event && this.#isOverPlot(event) ? event : undefined;
    const lane = this.#position && !this.#isDragging ? this.#laneOf(this.#position) : undefined;
    const lines = event && lane ? describeSpot(this.#view, lane, this.#spotOf(event)) : [];
    tooltip.replaceChildren(...lines);
    tooltip.hidden = lines.length === 0;
    if (!event || tooltip.hidden) return;
    tooltip.style.left = "0";
    const { offsetWidth, offsetHeight } = tooltip;
    const fitsBelow = event.clientY + 20 + offsetHeight < innerHeight;
    tooltip.style.left = `${Math.max(Math.min(event.clientX + 14, innerWidth - offsetWidth - 8), 0)}px`;
    tooltip.style.top = `${fitsBelow ? event.clientY + 20 : event.clientY - offsetHeight - 10}px`;
  }

  /** Over the labels, the wheel scrolls as usual. */
  #onWheel(event: WheelEvent): void {
    if (!this.#isOverPlot(event)) return;
    event.preventDefault();
    const unit = event.deltaMode === WheelEvent.DOM_DELTA_PIXEL ? 1 : PIXELS_PER_WHEEL_LINE;
    const [across, down] = [event.deltaX * unit, event.deltaY * unit];
    if (event.shiftKey || Math.abs(across) > Math.abs(down)) {
      this.#view.pan((across || down) / this.#plot.scale.width);
      return;
    }
    // A pinch on a touchpad comes as small steps with Ctrl.
    const pixels = event.ctrlKey && Math.abs(down) < 50 ? down * 4 : down;
    this.#view.zoom(2 ** (-pixels / WHEEL_PIXELS_PER_DOUBLING), this.#spotOf(event).timeNs);
  }

  /** Calls `onDrag` while the button is held, or `onClick` if the pointer hardly moved. */
  #follow(press: PointerEvent, onDrag: (event: PointerEvent) => void, onClick?: () => void): void {
    const target = press.currentTarget as HTMLElement;
    target.setPointerCapture(press.pointerId);
    target.onpointermove = (event) => {
      const distance = Math.hypot(event.clientX - press.clientX, event.clientY - press.clientY);
      this.#isDragging ||= distance > DRAG_PIXELS;
      if (this.#isDragging) onDrag(event);
    };
    target.onlostpointercapture = () => {
      target.onpointermove = null;
      if (!this.#isDragging) onClick?.();
      this.#isDragging = false;
    };
  }

  /** Picks up the marker that is there, or else places the next. */
  #pressAxis(press: PointerEvent): void {
    if (press.button !== 0 || !this.#isOverPlot(press)) return;
    const { markersNs } = this.#view;
    const near = markersNs.findIndex(
      (timeNs) =>
        timeNs !== undefined && Math.abs(xOf(this.#plot.scale, timeNs) - press.clientX) <= 8,
    );
    if (near < 0) this.placeMarker(markersNs[0] === undefined ? 0 : this.#nextMarker, press);
    // A drag that starts with a new marker pulls out the other one.
    const dragged = near < 0 ? this.#nextMarker : near;
    this.#follow(press, (event) => this.placeMarker(dragged, event));
  }

  #pressDivider(press: PointerEvent): void {
    const details = byId("details");
    const { offsetHeight } = details;
    this.#follow(press, ({ clientY }) => {
      details.style.flexBasis = `${offsetHeight + press.clientY - clientY}px`;
    });
  }

  #pressLanes(press: PointerEvent): void {
    if (press.button !== 0) return;
    if (press.shiftKey) {
      this.placeMarker(0, press);
      this.#follow(press, (event) => this.placeMarker(1, event));
      return;
    }
    const { scale, scroller } = this.#plot;
    const { scrollTop } = scroller;
    const pan = ({ clientX, clientY }: PointerEvent): void => {
      this.#view.show(timeAt(scale, scale.left + press.clientX - clientX));
      scroller.scrollTop = scrollTop + press.clientY - clientY;
    };
    this.#follow(press, pan, () => {
      const lane = this.#isOverPlot(press) ? this.#laneOf(press) : undefined;
      this.#view.select(lane && jobAt(this.#view, lane, this.#spotOf(press)));
    });
  }
}
