export { assert } from "./assert.ts";
export { Barrier, CondVar } from "./conditions.ts";
export { MessageQueue, Semaphore } from "./counters.ts";
export { Mutex, type MutexOptions, RwLock, Spinlock } from "./locks.ts";
export type { ObjectOptions } from "./object.ts";
export { startThread, type Thread, type ThreadOptions } from "./threads.ts";
export { Atomic, FutexOp, futex, Shared } from "./variables.ts";
