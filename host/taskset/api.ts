export type { TaskInput, TaskSetInput } from "./input.ts";
