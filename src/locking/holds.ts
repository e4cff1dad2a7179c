/** The tables of the keys that are in use. An idle key has no entry. */
import { shared } from '../scope/shared.js';
import { KeyLock } from './key-lock.js';
import type { Subject } from './keys.js';
import { ProviderLock } from './provider-lock.js';
import type { LockProvider } from './provider.js';

export type Table = Map<Subject, KeyLock>;

const tables = shared('lock-tables.v2', () => ({
  inProcess: new Map() as Table,
  byProvider: new WeakMap<LockProvider, Table>(),
}));

export function tableOf(provider: LockProvider | undefined): Table {
  const { inProcess, byProvider } = tables.get();
  if (!provider) return inProcess;
  let table = byProvider.get(provider);
  if (!table) byProvider.set(provider, (table = new Map()));
  return table;
}

export function lockOn(key: Subject, provider: LockProvider | undefined): KeyLock {
  const table = tableOf(provider);
  let lock = table.get(key);
  if (!lock)
    table.set(key, (lock = provider ? new ProviderLock(key, table, provider) : new KeyLock(key, table)));
  return lock;
}
