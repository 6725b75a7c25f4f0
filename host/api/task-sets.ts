export type { TaskInput, TaskSetInput } from "../load/taskset/input.ts";
