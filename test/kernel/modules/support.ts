/** A module's file. `body` is its `init`, and keeps its line numbers. */
export function moduleOf(body: string, name = "mine") {
  return `import { defineModule, Errno, TimerMode } from "rtemu/module"; export default defineModule({ name: "${name}", init(kernel) { ${body}\n} });`;
}
