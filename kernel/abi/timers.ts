export const MAX_PROGRAM_TIMERS = 8192;
