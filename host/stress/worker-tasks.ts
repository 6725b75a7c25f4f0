export const stressTasks = {};
