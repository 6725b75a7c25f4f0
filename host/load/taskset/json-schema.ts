// The published JSON Schema. `npx vitest run test/host/taskset/schema --update` writes it anew.
import * as z from "zod/mini";
import { help, MAX_TASK_COUNT, settingsSchema, taskSchema } from "./schema.ts";

export function taskSetJsonSchema(): object {
  const tasks = z.array(taskSchema).check(z.minLength(1), z.maxLength(MAX_TASK_COUNT));
  const schema = z.toJSONSchema(z.extend(settingsSchema, { tasks }), {
    target: "draft-7",
    override({ zodSchema, jsonSchema }) {
      const description = help.get(zodSchema)?.description;
      if (description) jsonSchema.description = description;
    },
  });
  return { title: "rtemu task set", ...schema };
}
