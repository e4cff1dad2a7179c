import { checkOptions } from '../core/options.js';
import type { AsyncContextManager } from '../core/protocol.js';
import { currentScope } from '../scope/storage.js';
import { unitsIn } from '../scope/unit-of-work.js';
import { holderIn, type Hold } from './holds.js';
import { keyedLock } from './keyed-lock.js';
import { keyText, keyTexts, type Key, type Keys } from './keys.js';
import { checkLockOptions, LOCK_OPTIONS, type LockOptions } from './lock-options.js';
import { checkProvider, type LockProvider } from './provider.js';
import { UnitHolder } from './unit-holder.js';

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
  return keyedLock(keyTexts('lock', key), options.provider, options);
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
  const hasToken = (hold: Hold): boolean => hold.key === text && hold.lease?.token !== undefined;
  for (const holder of [holderIn(scope), ...UnitHolder.allOf(unitsIn(scope))]) {
    const hold = holder?.findHold(hasToken);
    if (hold) return hold.lease?.token;
  }
  return undefined;
}
