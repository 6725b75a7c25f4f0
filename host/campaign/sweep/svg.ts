// The pieces that a plot is drawn with.
import { printable } from "../../base/text.ts";

/** Okabe and Ito's, which colour-blind readers can tell apart. */
const COLOURS = ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9"];
const MAX_MARKED_POINTS = 50;
/** Regular polygons, so that curves that coincide, or are printed in grey, can be told apart. */
const SHAPES: readonly Shape[] = [
  { corners: 12, turn: 0 },
  { corners: 4, turn: 0.5 },
  { corners: 3, turn: 0 },
  { corners: 4, turn: 0 },
  { corners: 3, turn: 0.5 },
  { corners: 3, turn: 0.25 },
];

interface Shape {
  readonly corners: number;
  /** In corners. */
  readonly turn: number;
}

export interface Style {
  readonly colour: string;
  readonly shape: Shape;
}

export const round = (value: number): number => Math.round(value * 10) / 10;

export function label(x: number, y: number, content: string, attributes = ""): string {
  const safe = printable(content)
    .replace(/[&<>]/g, (character) => `&#${character.charCodeAt(0)};`)
    .replace(/[\p{Cs}\ufffe\uffff]/gu, "\ufffd");
  return `<text x="${round(x)}" y="${round(y)}"${attributes && ` ${attributes}`}>${safe}</text>`;
}

export function group(x: number, y: number, parts: readonly string[]): string {
  return `<g transform="translate(${x} ${y})">\n${parts.join("\n")}\n</g>`;
}

export function styleOf(curve: number, curveCount: number): Style {
  const shape = SHAPES[curve % SHAPES.length];
  if (curveCount <= COLOURS.length) return { shape, colour: COLOURS[curve] };
  return { shape, colour: `hsl(${Math.round(260 - (260 * curve) / (curveCount - 1))},70%,42%)` };
}

function drawMarker([x, y]: readonly number[], { corners, turn }: Shape, radius: number): string {
  const outline = Array.from({ length: corners }, (_, corner) => {
    const angle = (2 * Math.PI * (corner + turn)) / corners;
    // Few corners cover less, so they reach further.
    const reach = radius * (1 + 3 / corners ** 2);
    return `${round(x + reach * Math.sin(angle))} ${round(y - reach * Math.cos(angle))}`;
  });
  return `M${outline.join(" ")}z`;
}

/** The last measure is solid. One before it is dashed, with outlines that show around equal points. */
export function drawLine(
  points: readonly number[][],
  { colour, shape }: Style,
  isDashed: boolean,
): string {
  const path = points.map((point) => point.map(round).join(",")).join(" ");
  const stroke = isDashed ? 'stroke-width="1.5" stroke-dasharray="5 4"' : 'stroke-width="2"';
  const paint = isDashed ? `fill="none" stroke="${colour}"` : `fill="${colour}"`;
  const marked = points.length <= MAX_MARKED_POINTS ? points : [];
  const markers = marked.map((point) => drawMarker(point, shape, isDashed ? 5.5 : 3.2)).join("");
  return `<polyline points="${path}" fill="none" stroke="${colour}" ${stroke}/><path d="${markers}" ${paint}/>`;
}
