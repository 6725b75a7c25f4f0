export const sweepTasks = {};
