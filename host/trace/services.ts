import type { Services } from "../services.ts";

export const traceServices: Services = {};
