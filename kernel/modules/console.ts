// What `console` is while a module runs. A program's console would print as some task.
import { format } from "node:util";
import { printk } from "../printk.ts";

function consoleOf(print: (...values: unknown[]) => void): Console {
  return new Proxy({} as Console, { get: () => print });
}

export const moduleConsole = consoleOf((...values) => printk(format(...values)));
/** For code that runs on every worker, or only as a rehearsal. */
export const silentConsole = consoleOf(() => {});
