// The log records and notes of locks and shared variables. This file touches no RAM.

/** Comes before any record that names the object. */
export type SyncNote = { readonly kind: "sync-object"; readonly id: number; readonly name: string };
