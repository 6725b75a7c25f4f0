// Task sets in YAML.
import { type Document, isMap, isNode, isScalar, isSeq, parseAllDocuments } from "yaml";
import { type Draft, draftOf, fail, type Path, placesIn } from "../draft.ts";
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

export function readYaml(text: string, file: string): Draft {
  const placeAt = placesIn(text, file);
  // Every value stays text, so that the name 007 keeps its zeros and the mask 0x3 is not CPU 3.
  const options = {
    schema: "failsafe",
    merge: true,
    prettyErrors: false,
    logLevel: "error",
  } as const;
  const [document, ...others] = parseAllDocuments(text, options);
  if (!document)
    fail(file, "there are only comments; a task set needs tasks, each with its C and T");
  for (const { message, pos } of document.errors)
    fail(placeAt(pos[0]), `not valid YAML: ${message}`);
  for (const { contents, range } of others) {
    if (isScalar(contents) && !contents.value) continue;
    fail(placeAt(range[0]), "a second document starts here; keep one task set in a file");
  }
  let data: unknown;
  try {
    data = document.toJS({ maxAliasCount: 2 * MAX_TASK_COUNT });
  } catch (error) {
    fail(file, `not valid YAML: ${(error as Error).message}`);
  }
  return draftOf(data, (path) => placeAt(offsetOf(document, path)));
}
