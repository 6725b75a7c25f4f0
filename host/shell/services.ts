import type { Services } from "../services.ts";

export const shellServices: Services = {};
