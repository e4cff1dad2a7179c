/** `@locked` and `@limited`. */
import { expected } from '../core/misuse.js';
import { checkCount, checkOptions } from '../core/options.js';
import type { Call, ContextManager } from '../core/protocol.js';
import { adopt, ignore, isObject, isThenable } from '../core/thenable.js';
import { layerDecorator, refuseBareUse, SELECTION_OPTIONS } from '../decorators/dialects.js';
import type { Layer } from '../decorators/layer.js';
import type { CallAt, Decorator, Selection, SelectionAt, StoredDecorator } from '../decorators/types.js';
import { keyTexts, type Key, type Keys, type Subject } from './keys.js';
import { LockManager } from './manager.js';
import { checkLockOptions, LOCK_OPTIONS, WAIT_OPTIONS, type LockOptions } from './options.js';
import type { LockPolicy } from './primitive.js';
import { checkProvider, type LockProvider } from './provider.js';
import { policyOf } from './tables.js';

type IfBusy = 'wait' | 'throw' | 'skip';

export interface KeyOptions<CallType, KeyType> {
  /** What is locked. @default the instance; for a static method or a NestJS provider, the class */
  readonly key?: KeyType | ((call: CallType) => KeyType | PromiseLike<KeyType>);
  /** Makes the lock visible to other processes. It needs a `key`. */
  readonly provider?: LockProvider | ((call: CallType) => LockProvider);
}

type LockedOptions<CallType, Choice> = KeyOptions<CallType, Keys> & LockOptions<Choice>;

interface LimitedOptions<CallType, Choice>
  extends KeyOptions<CallType, Key>, Omit<LockOptions<Choice>, 'mode' | 'minHoldMs' | 'maxHoldMs'> {
  /** How many calls may run at a time. Methods share a limit if they have the same key and the same `permits`. */
  readonly permits: number;
}

type LockDecorator<T, C, D, Choice> = Decorator<
  T,
  C,
  D,
  true,
  'skip' extends Choice ? undefined : never,
  'A skipped call gives undefined: add that to the result type'
>;

/**
 * Runs each call of a method, or of each method of a class, under a lock. With `ifBusy: 'skip'`, a call that
 * finds the lock taken returns `undefined` without running.
 *
 * @example
 * class Wallet {
 *   @locked({ key: ({ args: [from, to] }) => [from, to] })
 *   async transfer(from: string, to: string, cents: number): Promise<void> {}
 * }
 */
export function locked<T, C, D, Choice extends IfBusy = 'wait'>(
  options?: LockedOptions<CallAt<T, C, D>, Choice> & SelectionAt<T, C>,
): LockDecorator<T, C, D, Choice>;
export function locked(...args: unknown[]): unknown {
  refuseBareUse('@locked', args);
  const [options = {}] = args as [(LockedOptions<Call, IfBusy> & Selection)?];
  return lockDecorator('@locked', options, LOCK_OPTIONS, () => policyOf(options));
}

/**
 * Lets at most `permits` calls of a method, or of the methods of a class, run at a time: in this process, or with a
 * `provider` in all. The others wait, first come first served.
 *
 * @example
 * class Reports {
 *   @limited({ permits: 2, key: ({ args: [tenant] }) => tenant })
 *   async render(tenant: string): Promise<void> {}
 * }
 */
export function limited<T, C, D, Choice extends IfBusy = 'wait'>(
  options: LimitedOptions<CallAt<T, C, D>, Choice> & SelectionAt<T, C>,
): LockDecorator<T, C, D, Choice>;
export function limited(...args: unknown[]): unknown {
  refuseBareUse('@limited', args);
  const [options] = args as [LimitedOptions<Call, IfBusy> & Selection];
  const names = ['permits', 'provider', ...WAIT_OPTIONS, 'reentrant', 'onReleaseError'];
  return lockDecorator('@limited', options, names, (where) => {
    checkCount(where, 'permits', options.permits, 1);
    return policyOf(options, options.permits);
  });
}

function lockDecorator(
  title: string,
  options: LockedOptions<Call, IfBusy> & Selection,
  names: readonly string[],
  policyFor: (where: string) => LockPolicy,
): StoredDecorator {
  return (target, context, descriptor) => {
    // For a static method, the class that declares it. A standard decorator learns that only from an initializer.
    let declaring = typeof target === 'function' && isObject(descriptor) ? target : undefined;
    if (isObject(context) && context.static) {
      (context as unknown as ClassMethodDecoratorContext<typeof declaring>).addInitializer(function () {
        // eslint-disable-next-line @typescript-eslint/no-this-alias -- `this` is the class
        declaring = this;
      });
    }
    return layerDecorator(title, options, (where) => {
      checkOptions(where, options, ['key', ...names, ...SELECTION_OPTIONS]);
      checkLockOptions(where, options, ['wait', 'throw', 'skip']);
      const policy = policyFor(where);
      const contextFor = (keys: readonly Subject[], provider: LockProvider | undefined): unknown => {
        const manager = new LockManager(keys, provider, policy);
        return options.ifBusy === 'skip' ? [skipping(manager), manager] : manager;
      };
      if (options.key !== undefined || options.provider !== undefined) {
        return { factory: keyedFactory(where, options, policy, contextFor), isAsync: true };
      }
      return {
        factory: ({ self }) => contextFor([declaring ?? subjectOf(where, self)], undefined),
        isAsync: true,
      };
    })(target, context, descriptor);
  };
}

/** Returns a factory that finds the keys and the provider of each call, and passes them to `contextFor`. */
export function keyedFactory(
  where: string,
  { key, provider }: KeyOptions<Call, Keys>,
  { share }: LockPolicy,
  contextFor: (keys: readonly string[], provider: LockProvider | undefined) => unknown,
): Layer['factory'] {
  if (key === undefined) {
    throw new TypeError(
      `${where}: a provider needs a key, since other processes can't see this instance. Add key.`,
    );
  }
  if (provider !== undefined && typeof provider !== 'function') checkProvider(where, provider, share);
  const providerFor = (call: Call): LockProvider | undefined => {
    if (typeof provider !== 'function') return provider;
    const chosen = provider(call);
    checkProvider(where, chosen, share);
    return chosen;
  };
  if (typeof key !== 'function') {
    const keys = keyTexts(where, key);
    return (call) => contextFor(keys, providerFor(call));
  }
  const later = (keys: PromiseLike<unknown>, call: Call): unknown =>
    adopt(keys).then((present) => contextFor(keyTexts(where, present), providerFor(call)));
  return (call) => {
    const keys = key(call);
    return isThenable(keys) ? later(keys, call) : contextFor(keyTexts(where, keys), providerFor(call));
  };
}

/** What `@Injectable`, `@Controller` and `@Resolver` put on a class. */
const NEST_METADATA = ['__injectable__', '__controller__', 'graphql:resolver_type'];

const isNestPrototype = /* @__PURE__ */ new WeakMap<object, boolean>();

/** Returns what a keyless lock is on. NestJS may make an instance for each request, so there it is their prototype. */
function subjectOf(where: string, self: unknown): object {
  if (!isObject(self)) {
    throw expected(where, 'to be called on an instance', self, 'Bind the method, or give the lock a key.');
  }
  const prototype = Reflect.getPrototypeOf(self);
  const reflection = Reflect as { hasMetadata?(key: string, target: unknown): boolean };
  if (!prototype || !reflection.hasMetadata) return self;
  let isNest = isNestPrototype.get(prototype);
  if (isNest === undefined) {
    const { constructor } = prototype;
    isNest = isObject(constructor) && NEST_METADATA.some((key) => reflection.hasMetadata?.(key, constructor));
    isNestPrototype.set(prototype, isNest);
  }
  return isNest ? prototype : self;
}

/** Suppresses the lock's own refusal, but not a `LockBusyError` that the body meets on some other lock. */
function skipping(manager: LockManager): ContextManager {
  return { enter: ignore, exit: () => manager.latest?.refusal?.code === 'ERR_LOCK_BUSY' };
}
