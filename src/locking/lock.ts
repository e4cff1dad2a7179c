import { checkOptions } from '../core/options.js';
import type { AsyncContextManager } from '../core/protocol.js';
import { lockOwnersIn } from '../scope/lock-owner.js';
import { currentScope } from '../scope/storage.js';
import { unitsIn } from '../scope/unit-of-work.js';
import type { CallOwner } from './call-owner.js';
import { keyText, keyTexts, type Key, type Keys } from './keys.js';
import { isReentrant, lockManager } from './manager.js';
import { checkLockOptions, LOCK_OPTIONS, type LockOptions } from './options.js';
import { TransactionOwner } from './owner.js';
import { checkProvider, type LockProvider } from './provider.js';

/**
 * A manager that holds the lock on a key, or on each of a list: in this process, or with a `provider` across
 * processes. It is re-entrant, and inside a transaction it lasts until that ends.
 *
 * @example
 * await within(lock(['account:1', 'account:2'], { timeoutMs: 5000 }), async () => console.log('both held'));
 */
export function lock(
  key: Keys,
  options: LockOptions & {
    /** Makes the lock visible to other processes. Share one provider: callers queue and re-enter through it. */
    readonly provider?: LockProvider;
  } = {},
): AsyncContextManager<void> {
  checkOptions('lock', options, LOCK_OPTIONS);
  checkLockOptions('lock', options);
  if (options.provider !== undefined) checkProvider('lock', options.provider);
  return lockManager(keyTexts('lock', key), options.provider, options, isReentrant(options));
}

/**
 * The token of the lease on `key`, of an enclosing re-entrant lock or of the transaction that the lock has
 * passed to. Elsewhere, and for a provider that gives no tokens, it is `undefined`.
 *
 * @example
 * declare const provider: LockProvider;
 * await within(lock('report', { provider }), async () => console.log(fencingToken('report')));
 */
export function fencingToken(key: Key): bigint | undefined {
  const text = keyText('fencingToken', key);
  const scope = currentScope();
  const owners: unknown[] = lockOwnersIn(scope);
  for (const unit of [...unitsIn(scope)].reverse()) if (unit.isOpen) owners.push(TransactionOwner.peek(unit));
  for (const owner of owners as (CallOwner | TransactionOwner | undefined)[]) {
    for (const { lock, lease } of owner?.grants.values() ?? []) {
      if (lock.key === text && lease?.token !== undefined) return lease.token;
    }
  }
  return undefined;
}
