// Every built-in program, by name.

import { builtIns } from "../programs.ts";
import { stressAgent } from "../stress/agent.ts";
import { stressVictim } from "../stress/victim.ts";
import { commands } from "./groups/commands.ts";
import { rtAppPrograms } from "./groups/rt-app.ts";
import { rtmonCommands } from "./groups/rtmon.ts";
import { testSuites } from "./groups/suites.ts";
import { tracingCommands } from "./groups/tracing.ts";
import { periodic, periodicLoop } from "./periodic.ts";
import { taskSetTask } from "./task-set-task.ts";

const programs = {
  periodic,
  periodicLoop,
  taskSetTask,
  stressAgent,
  stressVictim,
  ...commands,
  ...rtmonCommands,
  ...tracingCommands,
  ...testSuites,
  ...rtAppPrograms,
};

for (const [name, program] of Object.entries(programs)) builtIns.set(name, program);
