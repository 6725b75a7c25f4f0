// What Tab offers.
import { readdirSync } from "node:fs";
import { resolve } from "node:path";
import type { Prompt } from "../../userland/shell/interactive.ts";

/** What may stand before a command's name. */
const COMMAND_START = /(^|[;&|({!]|\b(sudo|exec|nice|help|do|then|else|if|while|until))\s*$/;

function pathsFrom(word: string, cwd: string): string[] {
  const folder = word.slice(0, word.lastIndexOf("/") + 1);
  // The guest's /proc and /sys are not the host's.
  if (/^\/(proc|sys)\//.test(folder)) return [];
  try {
    return readdirSync(resolve(cwd, folder), { withFileTypes: true })
      .filter(({ name }) => !name.startsWith(".") || word[folder.length] === ".")
      .map((entry) => folder + entry.name + (entry.isDirectory() ? "/" : " "));
  } catch {
    return [];
  }
}

/** As node:readline wants it: the candidates, and the text that they would replace. */
export function complete(line: string, prompt: Prompt, cwd: string): [string[], string] {
  const word = /\$?[^\s;&|()<>"'=$]*$/.exec(line)?.[0] ?? "";
  const matching = (candidates: readonly string[]): string[] =>
    candidates.filter((candidate) => candidate.startsWith(word)).sort();
  if (word.startsWith("$")) return [matching(prompt.variables.map((name) => `$${name}`)), word];
  const here = word.startsWith("./") ? "./" : "";
  const commands = matching(prompt.commands.map((name) => `${here}${name} `));
  const paths = matching(pathsFrom(word, cwd));
  const isCommand = COMMAND_START.test(line.slice(0, line.length - word.length));
  // `chrt -f 80 peri` ends in a command too, so commands are also the last resort.
  const [first, second] = isCommand && !word.includes("/") ? [commands, paths] : [paths, commands];
  return [first.length > 0 ? first : second, word];
}
