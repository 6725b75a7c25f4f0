// The files that a workload can be seen to use before it runs. Any other shows only during the run.
import { resolve } from "node:path";
import {
  FILTERS,
  literalText,
  type SimpleCommand,
  type Word,
} from "../../userland/shell/syntax.ts";
import { InputError } from "../base/errors.ts";
import type { FileReader } from "../base/files.ts";
import { PROGRAM_EXTENSION, Sources } from "./program/sources.ts";

const READERS = FILTERS.filter((name) => name !== "tee");

/** Every object and array in a parsed script. */
function nodesOf(root: object): Set<object> {
  const nodes = new Set([root]);
  for (const node of nodes) {
    for (const child of Object.values(node)) {
      if (typeof child === "object" && child !== null) nodes.add(child);
    }
  }
  return nodes;
}

/** The words that have no expansion, and those of them that a command such as `cat` reads. */
async function wordsOf(script: string): Promise<{ words: Set<string>; read: string[] }> {
  const nodes = [...nodesOf((await import("./script/parse.ts")).parseScript(script))];
  const isWord = (node: object): node is Word => Array.isArray(node) && node[0]?.kind === "text";
  const isSimple = (node: object): node is SimpleCommand =>
    "kind" in node && node.kind === "simple";
  const textsOf = (words: readonly Word[]): string[] =>
    words.flatMap((word) => literalText(word) ?? []);
  const commands = nodes.filter(isSimple).map(({ words }) => textsOf(words));
  return {
    words: new Set(textsOf(nodes.filter(isWord))),
    read: commands.flatMap(([name, ...operands]) => (READERS.includes(name) ? operands : [])),
  };
}

/**
 * Starts from what `sources` has read. Reads, through `files`, the programs and scripts that its
 * scripts name and all their imports, and looks up every other word that could be a path.
 */
export async function findInputs(sources: Sources, files: FileReader = sources): Promise<void> {
  // Replay tokens depend on which files the run's own `Sources` has compiled.
  const finder = new Sources(sources.cwd, {}, files);
  const { standIns } = sources;
  const paths = new Set([...standIns, ...sources.uses.inputs]);
  const follow = async (path: string): Promise<void> => {
    if (PROGRAM_EXTENSION.test(path)) return finder.check(path);
    if (!/\.sh$/i.test(path) && !standIns.includes(path)) return;
    const { words, read } = await wordsOf(finder.readText(path));
    for (const word of words) {
      finder.kindOf(word);
      paths.add(finder.findProgram(word) ?? path);
    }
    for (const word of read) sources.uses.addInput(resolve(sources.cwd, word));
  };
  for (const path of paths) {
    // A script may mention a broken program without running it.
    await follow(path).catch((error) => {
      if (!(error instanceof InputError)) throw error;
    });
  }
}
