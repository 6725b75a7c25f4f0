export const exploreTasks = {};
