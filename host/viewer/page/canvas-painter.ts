import {
  type Fill,
  FONT_FAMILY,
  MARKS,
  type Mark,
  PALE_OPACITY,
  type Painter,
  type TextStyle,
  type Theme,
  TILE_PATHS,
  TILE_SIZE,
} from "../draw.ts";

const PALE_SUFFIX = Math.round(PALE_OPACITY * 255).toString(16);
const markPaths = new Map(
  Object.entries(MARKS).map(([mark, { path }]) => [mark, new Path2D(path)]),
);
const patterns = new Map<string, CanvasPattern>();

/** Sizes a canvas in CSS pixels, sharp on any screen, and clears it. */
function prepare(
  canvas: HTMLCanvasElement,
  width: number,
  height: number,
): CanvasRenderingContext2D {
  const [columns, rows] = [width, height].map((size) => Math.round(size * devicePixelRatio));
  if (canvas.width !== columns || canvas.height !== rows) {
    Object.assign(canvas, { width: columns, height: rows });
  }
  Object.assign(canvas.style, { width: `${width}px`, height: `${height}px` });
  const context = canvas.getContext("2d") as CanvasRenderingContext2D;
  context.setTransform(devicePixelRatio, 0, 0, devicePixelRatio, 0, 0);
  context.clearRect(0, 0, width, height);
  return context;
}

function patternOf(fill: keyof typeof TILE_PATHS, colour: string): CanvasPattern {
  const key = `${fill} ${colour} ${devicePixelRatio}`;
  let pattern = patterns.get(key);
  if (!pattern) {
    const tile = document.createElement("canvas");
    const context = prepare(tile, TILE_SIZE, TILE_SIZE);
    Object.assign(context, { strokeStyle: colour, lineWidth: 1.5 });
    context.stroke(new Path2D(TILE_PATHS[fill]));
    pattern = context.createPattern(tile, "repeat") as CanvasPattern;
    pattern.setTransform(new DOMMatrix().scale(1 / devicePixelRatio));
    patterns.set(key, pattern);
  }
  return pattern;
}

/** One is made for each frame. */
export class CanvasPainter implements Painter {
  readonly theme: Theme;
  readonly #context: CanvasRenderingContext2D;
  #fill: Fill | undefined;
  #colour = "";
  #font = "";

  constructor(canvas: HTMLCanvasElement, width: number, height: number, theme: Theme) {
    this.theme = theme;
    this.#context = prepare(canvas, width, height);
    this.#context.textBaseline = "middle";
  }

  /** Setting a style costs more than drawing a box with it. */
  #use(fill: Fill, colour: string): void {
    if (fill === this.#fill && colour === this.#colour) return;
    this.#fill = fill;
    this.#colour = colour;
    if (fill === "solid") this.#context.fillStyle = colour;
    else this.#context.fillStyle = fill === "pale" ? colour + PALE_SUFFIX : patternOf(fill, colour);
  }

  box(fill: Fill, colour: string, x: number, y: number, width: number, height: number): void {
    this.#use(fill, colour);
    this.#context.fillRect(x, y, width, height);
  }

  mark(mark: Mark, x: number, y: number): void {
    const context = this.#context;
    const { width, isAlarm } = MARKS[mark];
    context.strokeStyle = isAlarm ? this.theme.miss : this.theme.ink;
    context.lineWidth = width;
    context.translate(Math.round(x), y);
    context.stroke(markPaths.get(mark) as Path2D);
    context.translate(-Math.round(x), -y);
  }

  text(text: string, x: number, y: number, { colour, size, isBold, isCentred }: TextStyle): void {
    const font = `${isBold ? 600 : 400} ${size}px ${FONT_FAMILY}`;
    if (font !== this.#font) this.#context.font = font;
    this.#font = font;
    this.#use("solid", colour);
    this.#context.textAlign = isCentred ? "center" : "left";
    this.#context.fillText(text, x, y + 0.5);
  }
}
