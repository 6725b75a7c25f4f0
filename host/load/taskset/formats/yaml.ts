// YAML, with every value as text.
import {
  Composer,
  type CST,
  type Document,
  isMap,
  isNode,
  isScalar,
  isSeq,
  Lexer,
  Parser,
} from "yaml";
import { fail, MAX_DEPTH, Outline, type Parsed, type Place, placesIn } from "../draft.ts";
import { MAX_TASK_COUNT } from "../schema.ts";

/** Values stay text, so that the name 007 keeps its zeros and the mask 0x3 is not CPU 3. */
const OPTIONS = { schema: "failsafe", merge: true, uniqueKeys: false, logLevel: "error" } as const;

type PlaceAt = (offset: number) => Place;

/** Drives the parser by hand, to stop it at the limit of nesting. */
function* tokensOf(text: string, placeAt: PlaceAt): Generator<CST.Token> {
  const parser = new Parser();
  for (const lexeme of new Lexer().lex(text)) {
    yield* parser.next(lexeme);
    if (parser.stack.length > MAX_DEPTH) {
      fail(placeAt(parser.offset), `values are nested deeper than the limit of ${MAX_DEPTH}`);
    }
  }
  yield* parser.end();
}

/** Also refuses a repeated key, which the library takes quadratic time to find. */
function fillOutline(outline: Outline, node: unknown, placeAt: PlaceAt): void {
  const add = (key: string | number, marker: unknown, value: unknown): void => {
    const offset = (isNode(marker) && marker.range?.[0]) || 0;
    fillOutline(outline.add(key, placeAt(offset)), value, placeAt);
  };
  for (const [index, item] of isSeq(node) ? node.items.entries() : []) add(index, item, item);
  for (const { key, value } of isMap(node) ? node.items : []) {
    if (isScalar(key)) add(String(key.value), key, value);
  }
}

function onlyDocument(text: string, file: string, placeAt: PlaceAt): Document {
  // Text that is copied from a web page is often indented with no-break spaces.
  const tokens = tokensOf(text.replaceAll("\u00a0", " "), placeAt);
  const [document, ...others] = new Composer(OPTIONS).compose(tokens);
  if (!document) fail(file, "the file holds nothing but comments");
  for (const { message, pos } of document.errors)
    fail(placeAt(pos[0]), `not valid YAML: ${message}`);
  for (const { contents, range } of others) {
    if (isScalar(contents) && !contents.value) continue;
    fail(placeAt(range[0]), "a second document starts here; keep one in a file");
  }
  return document;
}

export function parseYaml(text: string, file: string): Parsed {
  const placeAt = placesIn(text, file);
  const document = onlyDocument(text, file, placeAt);
  const outline = new Outline(placeAt(0));
  fillOutline(outline, document.contents, placeAt);
  try {
    const data = document.toJS({ maxAliasCount: 2 * MAX_TASK_COUNT });
    return { data, placeOf: (path) => outline.placeOf(path) };
  } catch (error) {
    fail(file, `not valid YAML: ${(error as Error).message}`);
  }
}
