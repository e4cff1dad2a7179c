/** The tables of the keys that are in use. An idle key has no entry. */
import { shared } from '../scope/shared.js';
import type { Request } from './call-owner.js';
import { KeyLock } from './key-lock.js';
import type { Subject } from './keys.js';
import { ProviderLock } from './provider-lock.js';
import type { LockProvider } from './provider.js';
import { Table } from './table.js';
import { clash, SHAPE } from './versions.js';

/** Every version of the package uses these, so that none takes a key that another has. See `versions.ts`. */
const tables = shared('lock-tables.v1', () => ({
  inProcess: new Table(),
  byProvider: new WeakMap<LockProvider, Table>(),
}));

/** The tables of `@limited`, by their permits. */
const limits = shared('limit-tables.v1', () => new Map<number, Table>());

/** The locks without a provider that are in use, but for another version's. */
export function* inProcessLocks(): Generator<KeyLock> {
  for (const table of [tableOf(undefined), ...limits.get().values()]) {
    for (const key of table.keys()) {
      const lock = table.get(key);
      if (lock?.shape === SHAPE) yield lock;
    }
  }
}

/** Kept here too, since reading a shared value is a measurable part of a free lock. */
let inProcess: Table | undefined;

export function tableOf(provider: LockProvider | undefined, permits?: number): Table {
  if (permits) return tableIn(limits.get(), permits);
  return provider ? tableIn(tables.get().byProvider, provider) : (inProcess ??= tables.get().inProcess);
}

function tableIn<Name>(
  all: { get(name: Name): Table | undefined; set(name: Name, table: Table): unknown },
  name: Name,
): Table {
  let table = all.get(name);
  if (!table) all.set(name, (table = new Table()));
  return table;
}

export function lockOn(key: Subject, { provider, options: { permits } }: Request): KeyLock {
  const table = tableOf(provider, permits);
  const existing = table.get(key);
  if (existing) {
    if (existing.shape !== SHAPE) throw clash(key);
    return existing;
  }
  const lock = provider ? new ProviderLock(key, table, provider) : new KeyLock(key, table, permits);
  table.set(key, lock);
  return lock;
}
