import { expected } from '../core/misuse.js';
import { checkOptions } from '../core/options.js';
import type { Call, ContextManager } from '../core/protocol.js';
import { adopt, ignore, isObject, isThenable } from '../core/thenable.js';
import { refuseBareUse, SELECTION_OPTIONS } from '../decorators/dialects.js';
import { layerDecorator } from '../decorators/layer-decorator.js';
import type { Layer } from '../decorators/layer.js';
import type { CallAt, Decorator, Selection, SelectionAt } from '../decorators/types.js';
import { keyTexts, type Keys, type Subject } from './keys.js';
import { isReentrant, lockManager, type LockManager } from './manager.js';
import { checkLockOptions, LOCK_OPTIONS, type LockOptions } from './options.js';
import { checkProvider, type LockProvider } from './provider.js';

export type IfBusy = 'wait' | 'throw' | 'skip';

interface LockedOptions<CallType, Choice> extends LockOptions<Choice> {
  /** The key, or a list of keys. @default one lock for each instance, shared by its `@locked()` methods */
  readonly key?: Keys | ((call: CallType) => Keys | PromiseLike<Keys>);
  /** Makes the lock visible to other processes. Share one provider: callers queue and re-enter through it. */
  readonly provider?: LockProvider | ((call: CallType) => LockProvider);
}

/**
 * Runs each call of a method, or of each method of a class, under a lock. With `ifBusy: 'skip'`, a call that
 * finds the lock taken gives `undefined` without running.
 *
 * @example
 * class Wallet {
 *   @locked({ key: ({ args: [from, to] }) => [from, to] })
 *   async transfer(from: string, to: string, cents: number): Promise<void> {}
 * }
 */
export function locked<T, C, D, Choice extends IfBusy = 'wait'>(
  options?: LockedOptions<CallAt<T, C, D>, Choice> & SelectionAt<T, C>,
): Decorator<
  T,
  C,
  D,
  true,
  'skip' extends Choice ? undefined : never,
  'A skipped call gives undefined: add that to the result type'
>;
export function locked(...args: unknown[]): unknown {
  refuseBareUse('@locked', args);
  const [options = {}] = args as [(LockedOptions<Call, IfBusy> & Selection)?];
  return layerDecorator('@locked', options, (where) => {
    checkOptions(where, options, ['key', ...LOCK_OPTIONS, ...SELECTION_OPTIONS]);
    checkLockOptions(where, options, ['wait', 'throw', 'skip']);
    return { factory: lockFactory(where, options), isAsync: true };
  });
}

/** Also that of `@limited`, whose options have `permits`. */
export function lockFactory(where: string, options: LockedOptions<Call, IfBusy>): Layer['factory'] {
  const { key, provider, ifBusy } = options;
  if (provider !== undefined && key === undefined) {
    throw new TypeError(
      `${where}: a provider needs a key, since other processes can't see this instance. Add key.`,
    );
  }
  if (provider !== undefined && typeof provider !== 'function') checkProvider(where, provider);

  const opensScope = isReentrant(options);
  const providerFor = (call: Call): LockProvider | undefined => {
    if (typeof provider !== 'function') return provider;
    const chosen = provider(call);
    checkProvider(where, chosen);
    return chosen;
  };
  const contextFor = (keys: readonly Subject[], call: Call): unknown => {
    const manager = lockManager(keys, providerFor(call), options, opensScope);
    return ifBusy === 'skip' ? [skipping(manager), manager] : manager;
  };

  if (key === undefined) return (call) => contextFor([instanceOf(where, call)], call);
  if (typeof key === 'function') {
    const later = (keys: PromiseLike<unknown>, call: Call): unknown =>
      adopt(keys).then((present) => contextFor(keyTexts(where, present), call));
    return (call) => {
      const keys = key(call);
      return isThenable(keys) ? later(keys, call) : contextFor(keyTexts(where, keys), call);
    };
  }
  const fixedKeys = keyTexts(where, key);
  return (call) => contextFor(fixedKeys, call);
}

function instanceOf(where: string, { self }: Call): object {
  if (isObject(self)) return self;
  throw expected(where, 'to be called on an instance', self, 'Bind the method, or give the lock a key.');
}

/** Suppresses the lock's own refusal, but not a `LockBusyError` that the body meets on some other lock. */
function skipping(manager: LockManager): ContextManager {
  return {
    enter: ignore,
    exit: () => manager.owner?.refusal?.code === 'ERR_LOCK_BUSY',
  };
}
