// A painter that writes plain SVG, which word processors and converters can take too.
import { printable } from "../base/text.ts";
import {
  type Fill,
  FONT_FAMILY,
  MARKS,
  type Mark,
  PALE_OPACITY,
  type Painter,
  type TextStyle,
  THEMES,
  TILE_PATHS,
  TILE_SIZE,
} from "./painter.ts";

function escapeXml(text: string): string {
  return printable(text)
    .replace(/[\p{Cs}\ufffe\uffff]/gu, "\ufffd")
    .replace(/[<>&"']/g, (character) => `&#${character.charCodeAt(0)};`);
}

function round(value: number): number {
  return Math.round(value * 100) / 100;
}

export class SvgPainter implements Painter {
  readonly theme = THEMES.light;
  readonly #patterns = new Map<string, string>();
  readonly #elements: string[] = [];

  #paint(fill: Fill, colour: string): string {
    if (fill === "solid") return `fill="${colour}"`;
    if (fill === "pale") return `fill="${colour}" fill-opacity="${PALE_OPACITY}"`;
    const id = `${fill}-${colour.slice(1)}`;
    this.#patterns.set(
      id,
      `<pattern id="${id}" width="${TILE_SIZE}" height="${TILE_SIZE}" patternUnits="userSpaceOnUse"><path d="${TILE_PATHS[fill]}" stroke="${colour}" stroke-width="1.5"/></pattern>`,
    );
    return `fill="url(#${id})"`;
  }

  box(fill: Fill, colour: string, x: number, y: number, width: number, height: number): void {
    this.#elements.push(
      `<rect x="${round(x)}" y="${y}" width="${round(width)}" height="${height}" ${this.#paint(fill, colour)}/>`,
    );
  }

  mark(mark: Mark, x: number, y: number): void {
    const { path, width, isAlarm } = MARKS[mark];
    const colour = isAlarm ? this.theme.miss : this.theme.ink;
    this.#elements.push(
      `<path class="${mark}" transform="translate(${round(x)} ${y})" d="${path}" fill="none" stroke="${colour}" stroke-width="${width}"/>`,
    );
  }

  text(text: string, x: number, y: number, { colour, size, isBold, isCentred }: TextStyle): void {
    const style = `${isBold ? ' font-weight="600"' : ""}${isCentred ? ' text-anchor="middle"' : ""}`;
    this.#elements.push(
      `<text x="${round(x)}" y="${round(y + size * 0.35)}" font-size="${size}" fill="${colour}"${style}>${escapeXml(text)}</text>`,
    );
  }

  document(title: string, width: number, height: number): string {
    return [
      `<svg xmlns="http://www.w3.org/2000/svg" width="${width}" height="${height}" viewBox="0 0 ${width} ${height}" font-family="${FONT_FAMILY}" role="img">`,
      `<title>${escapeXml(title)}</title>`,
      `<defs>${[...this.#patterns.values()].join("")}</defs>`,
      `<rect width="${width}" height="${height}" fill="${this.theme.paper}"/>`,
      ...this.#elements,
      "</svg>\n",
    ].join("\n");
  }
}
