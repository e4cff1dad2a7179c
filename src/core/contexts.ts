/** Tells the kinds of context apart. */
import { expected, nameOf } from './misuse.js';
import { RUN, type AsyncContextManager, type Call, type Runner } from './protocol.js';
import { adopt, ignore, isObject, isThenable, NativePromise } from './thenable.js';

/** Gives the next context of a list. */
export type Opener = (call: Call | undefined) => unknown;

/** A manager, with its methods as plain properties to be looked up once and called later. */
export type Manager = { [Name in keyof AsyncContextManager]: AsyncContextManager[Name] };

export function isManager(context: unknown): context is Manager {
  const candidate = context as Partial<AsyncContextManager> | null | undefined;
  return typeof candidate?.enter === 'function' && typeof candidate.exit === 'function';
}

export function isRunner(context: unknown): context is Runner {
  return isObject(context) && context[RUN] !== undefined;
}

export function isPromised(context: unknown): context is PromiseLike<unknown> {
  return isThenable(context) && !isManager(context);
}

/** Gives a manager as it is and a disposable as a manager, and refuses anything else. */
export function toManager(context: unknown, where: string): Manager {
  if (isManager(context)) return context;
  const manager = disposing(context, Symbol.asyncDispose) ?? disposing(context, Symbol.dispose);
  if (manager) return manager;
  throw expected(
    where,
    'a context (an object with enter and exit, a disposable, a runner, or a promise of one)',
    context,
    typeof context === 'function' ? 'If it makes a context, call it.' : 'Pass or return one of these.',
  );
}

/** A manager whose value is `resource`, if that has the disposal method `symbol`. */
export function disposing(resource: unknown, symbol: symbol): Manager | undefined {
  const dispose = isObject(resource) ? resource[symbol] : undefined;
  if (typeof dispose !== 'function') return undefined;
  return { enter: () => resource, exit: () => withoutVerdict(dispose.call(resource)) };
}

/** For an exit that only cleans up: what the cleanup returns is waited for, but must not suppress. */
export function withoutVerdict(cleanup: unknown): Promise<undefined> | undefined {
  return isThenable(cleanup) ? adopt(cleanup).then(ignore) : undefined;
}

export function openersOf(list: readonly unknown[], call: Call | undefined): Opener[] {
  if (list.some(isPromised)) {
    list.forEach(abandon);
    throw new TypeError(
      `${nameOf(call, 'within')}: a promise in a list has started already, and would leak if an earlier ` +
        `entry failed. Pass a function instead: () => promise.`,
    );
  }
  return Array.from(
    list,
    (entry) => () => (typeof entry === 'function' && !isManager(entry) ? (entry as () => unknown)() : entry),
  );
}

/**
 * Disposes of a refused context, which nobody else will. A manager holds nothing before it enters. The refusal
 * is the error to report, so later ones are dropped.
 */
export function abandon(context: unknown): void {
  NativePromise.resolve(context)
    .then((resource) => (isManager(resource) ? undefined : toManager(resource, '').exit()))
    .catch(ignore);
}
