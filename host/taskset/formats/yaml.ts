// YAML, with every value as text.
import { type Document, isMap, isNode, isScalar, isSeq, parseAllDocuments } from "yaml";
import { fail, type Parsed, type Path, placesIn } from "../draft.ts";
import { MAX_TASK_COUNT } from "../schema.ts";

/** Of the key or item at the end of the path; for what an alias brought in, of the alias. */
function offsetOf(document: Document, path: Path): number {
  let node: unknown = document.contents;
  let offset = 0;
  for (const step of path) {
    const pair = isMap(node) && node.items.find(({ key }) => isScalar(key) && key.value === step);
    const item = isSeq(node) ? node.items[Number(step)] : undefined;
    const marker = pair ? pair.key : item;
    if (!isNode(marker)) break;
    offset = marker.range?.[0] ?? offset;
    node = pair ? pair.value : item;
  }
  return offset;
}

export function parseYaml(text: string, file: string): Parsed {
  const placeAt = placesIn(text, file);
  // Values stay text, so that the name 007 keeps its zeros and the mask 0x3 is not CPU 3.
  const options = {
    schema: "failsafe",
    merge: true,
    prettyErrors: false,
    logLevel: "error",
  } as const;
  // Text that is copied from a web page is often indented with no-break spaces.
  const [document, ...others] = parseAllDocuments(text.replaceAll("\u00a0", " "), options);
  if (!document) fail(file, "the file holds nothing but comments");
  for (const { message, pos } of document.errors)
    fail(placeAt(pos[0]), `not valid YAML: ${message}`);
  for (const { contents, range } of others) {
    if (isScalar(contents) && !contents.value) continue;
    fail(placeAt(range[0]), "a second document starts here; keep one in a file");
  }
  let data: unknown;
  try {
    data = document.toJS({ maxAliasCount: 2 * MAX_TASK_COUNT });
  } catch (error) {
    fail(file, `not valid YAML: ${(error as Error).message}`);
  }
  return { data, placeOf: (path) => placeAt(offsetOf(document, path)) };
}
