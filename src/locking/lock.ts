import { checkOptions } from '../core/options.js';
import type { AsyncContextManager } from '../core/protocol.js';
import { currentScope } from '../scope/storage.js';
import type { Hold } from './hold.js';
import { keptLocksOf } from './kept-locks.js';
import { keyText, keyTexts, type Key, type Keys } from './keys.js';
import { LockManager } from './manager.js';
import { checkLockOptions, LOCK_OPTIONS, type LockOptions } from './options.js';
import { checkProvider, type LockProvider } from './provider.js';
import { policyOf } from './tables.js';

/**
 * Returns a manager that holds the lock on a key, or on each of a list: in this process, or with a `provider` across
 * processes. It is re-entrant, and inside a transaction it lasts until that ends.
 *
 * @example
 * await within(lock(['account:1', 'account:2'], { timeoutMs: 5000 }), async () => console.log('both held'));
 */
export function lock(
  key: Keys,
  options: LockOptions & {
    /** Makes the lock visible to other processes. */
    readonly provider?: LockProvider;
  } = {},
): AsyncContextManager<void> {
  checkOptions('lock', options, LOCK_OPTIONS);
  checkLockOptions('lock', options);
  const policy = policyOf(options);
  if (options.provider !== undefined) checkProvider('lock', options.provider, policy.share);
  return new LockManager(keyTexts('lock', key), options.provider, policy);
}

/**
 * Returns the token of the lease on `key`, of an enclosing re-entrant lock or of the transaction that the lock has
 * passed to. Elsewhere, and for a provider that has no tokens, it is `undefined`.
 *
 * @example
 * declare const provider: LockProvider;
 * await within(lock('report', { provider }), async () => console.log(fencingToken('report')));
 */
export function fencingToken(key: Key): bigint | undefined {
  const text = keyText('fencingToken', key);
  const { lockedCall, units } = currentScope();
  const transactions = units.map((unit) => (unit.isOpen ? keptLocksOf(unit)?.grants.values() : undefined));
  const calls = [];
  for (let hold = lockedCall as Hold | undefined; hold; hold = hold.outer)
    if (hold.isReentrant) calls.push(hold.grants);
  let limitsToken: bigint | undefined;
  for (const grants of [...calls, ...transactions.reverse()]) {
    for (const { lock, root, state, caller } of grants ?? []) {
      const token = lock.subject === text && state !== 'waiting' ? root.details?.loan?.token : undefined;
      // A limit may have the same key as a lock, whose token is the one to fence with.
      if (caller.policy.share?.mode === 'limit') limitsToken ??= token;
      else if (token !== undefined) return token;
    }
  }
  return limitsToken;
}
