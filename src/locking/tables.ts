/** Where the locks on keys are found while they are in use. An idle key has no entry. */
import { refuseOtherVersions, sharedState } from '../scope/shared.js';
import { supportsScopes } from '../scope/storage.js';
import type { Subject } from './keys.js';
import type { LockOptions } from './options.js';
import { ALL, Lock, type LockPolicy, type Waiter } from './primitive.js';
import { keySpaceOf, type LockProvider } from './provider.js';
import { RemoteHalf } from './remote.js';

type Table = Map<Subject, Lock>;

declare module '../scope/shared.js' {
  interface SharedState {
    /** One table for the locks of this process, under 0, and one for the limits with each number of permits. */
    lockTables?: Map<number, Table>;
    /** The locks with a provider: by its client, and then by their permits, its prefix and the key. */
    remoteTables?: Map<object, Table>;
    /** What a call throws in place of waiting for a lock. */
    waitRefusal?: Error | undefined;
  }
}

/** Returns the policy of a lock on keys, or with `permits` of a limit. */
export function policyOf(options: LockOptions<string>, permits?: number, isStandby = false): LockPolicy {
  const isRead = options.mode === 'read';
  let table: Table | undefined;
  return {
    options,
    weight: permits || isRead ? 1 : ALL,
    share: permits ? { mode: 'limit', permits } : isRead ? { mode: 'read' } : undefined,
    isReentrant: options.reentrant !== false && supportsScopes(),
    keeping: permits ? 'if used' : 'once held',
    isStandalone: false,
    isStandby,
    lockOn(key, caller) {
      table ??= localTable(permits ?? 0, caller.name);
      const { provider } = caller;
      if (provider) return remoteLock(key as string, permits ?? ALL, provider);
      let lock = table.get(key);
      if (!lock) table.set(key, (lock = new Lock(key, permits ?? ALL, table)));
      return lock;
    },
  };
}

function localTable(permits: number, where: string): Table {
  refuseOtherVersions(where);
  const tables = (sharedState().lockTables ??= new Map<number, Table>());
  const table = tables.get(permits) ?? new Map<Subject, Lock>();
  tables.set(permits, table);
  return table;
}

function remoteLock(key: string, permits: number, provider: LockProvider): Lock {
  const tables = (sharedState().remoteTables ??= new Map<object, Table>());
  const [client, prefix] = keySpaceOf(provider);
  const table = tables.get(client) ?? new Map<Subject, Lock>();
  const name = `${permits} ${prefix.length} ${prefix}${key}`;
  let lock = table.get(name);
  if (lock) return lock;
  lock = new Lock(key, permits, {
    delete: () => table.delete(name) && table.size === 0 && tables.delete(client),
  });
  lock.remote = new RemoteHalf(lock);
  tables.set(client, table.set(name, lock));
  return lock;
}

export function* locksInUse(): Generator<Lock> {
  const { lockTables = [], remoteTables = [] } = sharedState();
  for (const [, table] of [...lockTables, ...remoteTables]) yield* table.values();
}

/** Yields the waiters for `lock`, and then those that wait for each other inside a holder or a waiting transaction. */
export function* waitersFor(lock: Lock): Generator<Waiter> {
  const queues = new Set<Lock | undefined>([lock]);
  for (const queue of queues) {
    for (let grant = queue?.newest; grant; grant = grant.older) queues.add(grant.nested);
    for (const waiter of queue?.waiters() ?? []) {
      queues.add(waiter.grant.nested);
      yield waiter;
    }
  }
}

/**
 * For a shutdown: fails each call that waits for a lock, or would have to, until the returned function is called. A
 * standalone lock is in no table, so its waiters fail when their turn comes.
 */
export function refuseWaiters(error: Error): () => void {
  const state = sharedState();
  state.waitRefusal = error;
  for (const waiter of [...locksInUse()].flatMap((lock) => [...waitersFor(lock)])) {
    if (waiter.grant.queue.has(waiter)) waiter.fail(error);
  }
  return () => {
    if (state.waitRefusal === error) state.waitRefusal = undefined;
  };
}
