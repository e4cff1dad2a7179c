/** The tables of the keys that are in use. An idle key has no entry. */
import { activity, type LockState } from '../scope/activity.js';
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

/** Has diagnostics read the tables without a provider, once for all the copies that share their locks. */
const reported = shared(`reported-tables.v${SHAPE}`, () => activity.get().locks.add({ states }));

function* states(): Generator<LockState> {
  for (const table of [tables.get().inProcess, ...limits.get().values()]) {
    for (const key of table.keys()) {
      const lock = table.get(key);
      if (lock?.shape === SHAPE) yield* lock.states();
    }
  }
}

let inProcess: Table | undefined;

export function tableOf(provider: LockProvider | undefined, permits?: number): Table {
  if (!inProcess) {
    inProcess = tables.get().inProcess;
    reported.get();
  }
  if (permits) return tableIn(limits.get(), permits);
  return provider ? tableIn(tables.get().byProvider, provider) : inProcess;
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
