// The two canvases: the axis, and those lanes that are scrolled into sight.
import { formatTime } from "../../base/axis.ts";
import { bisect } from "../../base/bisect.ts";
import {
  drawAxis,
  drawLane,
  drawLaneLabel,
  labelsWidth,
  type Painter,
  RIGHT_MARGIN,
  type Scale,
  xOf,
} from "../draw.ts";
import { LANE_HEIGHTS, type Lane } from "../lanes.ts";
import { CanvasPainter } from "./canvas-painter.ts";
import { byId } from "./dom.ts";
import type { View } from "./view.ts";

const AXIS_HEIGHT = 42;
const OVERVIEW_HEIGHT = 4;
const FLAG_SIZE = 16;

export class Plot {
  readonly axis = byId<HTMLCanvasElement>("axis");
  readonly canvas = byId<HTMLCanvasElement>("lanes");
  readonly scroller = byId("scroller");
  readonly #view: View;
  readonly #left: number;
  /** Of each lane shown, and then the bottom of the last. */
  #tops: number[] = [];
  #isFrameRequested = false;

  constructor(view: View) {
    const redraw = (): void => this.#requestFrame();
    this.#view = view;
    this.#left = labelsWidth(view.allLanes);
    view.on(["lanes"], () => this.#layOut());
    view.on(["reveal"], () => this.#scrollToSelection());
    view.on(["range", "lanes", "selection", "theme"], redraw);
    this.scroller.addEventListener("scroll", redraw);
    new ResizeObserver(redraw).observe(this.scroller);
    this.#layOut();
  }

  get scale(): Scale {
    const { fromNs, toNs } = this.#view;
    const width = Math.max(this.scroller.clientWidth - this.#left - RIGHT_MARGIN, 50);
    return { fromNs, toNs, left: this.#left, width };
  }

  #indexAt(y: number): number {
    return bisect(this.#tops, (top) => top > y + this.scroller.scrollTop) - 1;
  }

  /** `y` is from the top of the canvas. */
  laneAt(y: number): Lane | undefined {
    return this.#view.lanes[this.#indexAt(y)];
  }

  get visibleLanes(): readonly Lane[] {
    return this.#view.lanes.slice(
      Math.max(this.#indexAt(0), 0),
      this.#indexAt(this.scroller.clientHeight) + 1,
    );
  }

  #layOut(): void {
    let bottom = 0;
    this.#tops = [0];
    for (const { kind } of this.#view.lanes) {
      bottom += LANE_HEIGHTS[kind];
      this.#tops.push(bottom);
    }
    byId("spacer").style.height = `${bottom + 6}px`;
  }

  #scrollToSelection(): void {
    const index = this.#view.lanes.indexOf(this.#view.selection?.lane as Lane);
    if (index < 0) return;
    const { scrollTop, clientHeight } = this.scroller;
    const lowest = this.#tops[index + 1] - clientHeight;
    this.scroller.scrollTop = Math.min(Math.max(scrollTop, lowest), this.#tops[index]);
  }

  #requestFrame(): void {
    if (this.#isFrameRequested) return;
    this.#isFrameRequested = true;
    requestAnimationFrame(() => {
      this.#isFrameRequested = false;
      this.draw();
    });
  }

  /** Shades an interval, as far as it is in sight. */
  #shade(
    painter: Painter,
    colour: string,
    scale: Scale,
    timesNs: number[],
    y: number,
    height: number,
  ): void {
    const x = xOf(scale, Math.max(Math.min(...timesNs), scale.fromNs));
    const right = xOf(scale, Math.min(Math.max(...timesNs), scale.toNs));
    if (right >= x) painter.box("solid", colour, x, y, Math.max(right - x, 2), height);
  }

  /** The x of each marker that is in sight. */
  #markers(scale: Scale): [name: string, x: number][] {
    return ["A", "B"].flatMap((name, marker): [string, number][] => {
      const timeNs = this.#view.markersNs[marker] ?? Number.NaN;
      return timeNs >= scale.fromNs && timeNs <= scale.toNs
        ? [[name, Math.round(xOf(scale, timeNs))]]
        : [];
    });
  }

  #drawAxis(scale: Scale, width: number): void {
    const { theme, startNs, endNs, fromNs, toNs, markersNs } = this.#view;
    const painter = new CanvasPainter(this.axis, width, AXIS_HEIGHT, theme);
    const whole = { ...scale, fromNs: startNs, toNs: endNs };
    if (toNs - fromNs < endNs - startNs) {
      this.#shade(painter, theme.grid, whole, [startNs, endNs], 0, OVERVIEW_HEIGHT);
      this.#shade(painter, theme.faint, whole, [fromNs, toNs], 0, OVERVIEW_HEIGHT);
    }
    drawAxis(painter, scale, AXIS_HEIGHT - 5, AXIS_HEIGHT, AXIS_HEIGHT - 13);
    const markers = this.#markers(scale);
    const style = { colour: theme.paper, size: 11, isBold: true, isCentred: true };
    const [aNs, bNs] = markersNs;
    if (aNs !== undefined && bNs !== undefined) {
      this.#shade(painter, theme.ink, scale, [aNs, bNs], 5, FLAG_SIZE);
      const [aX, bX] = [aNs, bNs].map((timeNs) =>
        xOf(scale, Math.min(Math.max(timeNs, fromNs), toNs)),
      );
      const text = formatTime(Math.abs(bNs - aNs));
      if (Math.abs(bX - aX) > text.length * 7 + 24) painter.text(text, (aX + bX) / 2, 13, style);
    }
    for (const [name, x] of markers) {
      painter.box("solid", theme.ink, x - FLAG_SIZE / 2, 5, FLAG_SIZE, FLAG_SIZE);
      painter.box("solid", theme.ink, x - 0.5, 5, 1, AXIS_HEIGHT);
      painter.text(name, x, 13, style);
    }
  }

  draw(): void {
    const { theme, selection, selectedJob: job } = this.#view;
    const { clientWidth, clientHeight, scrollTop } = this.scroller;
    const { scale } = this;
    const painter = new CanvasPainter(this.canvas, clientWidth, clientHeight, theme);
    this.#drawAxis(scale, clientWidth);
    drawAxis(painter, scale, 0, clientHeight);
    const first = Math.max(this.#indexAt(0), 0);
    for (const [offset, lane] of this.visibleLanes.entries()) {
      const top = Math.round(this.#tops[first + offset] - scrollTop);
      if (job && lane === selection?.lane) {
        this.#shade(
          painter,
          `${theme.ink}24`,
          scale,
          [job.releaseNs, job.endNs],
          top,
          LANE_HEIGHTS.task,
        );
        this.#shade(
          painter,
          theme.ink,
          scale,
          [job.releaseNs, job.endNs],
          top + LANE_HEIGHTS.task - 2,
          2,
        );
      }
      drawLaneLabel(painter, lane, scale, top);
      drawLane(painter, lane, scale, top);
    }

    for (const [, x] of this.#markers(scale))
      painter.box("solid", theme.ink, x - 0.5, 0, 1, clientHeight);
  }
}
