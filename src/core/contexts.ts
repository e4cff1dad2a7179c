/** Tells the kinds of context apart, and turns each into what the engine runs. */
import { isAsyncFunction } from './kinds.js';
import { expected, nameOf } from './misuse.js';
import { RUN, type AsyncContextManager, type Call, type Failure, type Runner } from './protocol.js';
import { adopt, ignore, isObject, isThenable, NativePromise } from './thenable.js';

/** Returns the next context of a list. */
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

/** Returns a manager as it is and a disposable as a manager, and refuses anything else. */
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

/** Returns a manager whose value is `resource`, if that has the disposal method `symbol`. */
function disposing(resource: unknown, symbol: symbol): Manager | undefined {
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
    list.forEach(discard);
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
 * Disposes of a context that was refused, since nobody else will. A manager is skipped: it holds nothing before it
 * enters. The refusal is the error to report, so an error of the disposal is dropped.
 */
export function discard(context: unknown): void {
  NativePromise.resolve(context)
    .then((resource) => (isManager(resource) ? undefined : toManager(resource, '').exit()))
    .catch(ignore);
}

/**
 * Requires a context to be synchronous, for a caller that can't wait. Whatever is visibly async is refused
 * before it enters. A manager that turns out to be async is exited as soon as it has entered.
 */
export class SyncOnly {
  readonly manager: AsyncContextManager;
  // Each is looked up once: with many kinds of manager, the lookups are most of what a stack costs.
  readonly #enter: AsyncContextManager['enter'];
  readonly #exit: AsyncContextManager['exit'];
  readonly #where: string;
  readonly #fix: string;

  constructor(context: unknown, where: string, fix: string) {
    let manager = context as Partial<Manager> | null | undefined;
    let enter = manager?.enter;
    let exit = manager?.exit;
    if (typeof enter !== 'function' || typeof exit !== 'function')
      ({ enter, exit } = manager = syncDisposable(context, where, fix));
    if (isAsyncFunction(enter) || isAsyncFunction(exit)) throw refusal(where, fix);
    this.manager = manager as AsyncContextManager;
    this.#enter = enter;
    this.#exit = exit;
    this.#where = where;
    this.#fix = fix;
  }

  enter(call?: Call): unknown {
    const value = this.#enter.call(this.manager, call);
    if (isThenable(value)) throw exitOnceEntered(this.manager, value, refusal(this.#where, this.#fix));
    return value;
  }

  exit(failure?: Failure, result?: unknown): boolean {
    const verdict = this.#exit.call(this.manager, failure, result);
    if (!isThenable(verdict)) return verdict === true;
    adopt(verdict).catch(ignore);
    throw refusal(this.#where, this.#fix);
  }
}

function syncDisposable(context: unknown, where: string, fix: string): Manager {
  const manager = disposing(context, Symbol.dispose);
  if (manager) return manager;
  // This throws if it is no context at all.
  if (!isPromised(context)) toManager(context, where);
  discard(context);
  throw refusal(where, fix);
}

function exitOnceEntered(manager: Manager, entering: PromiseLike<unknown>, error: TypeError): TypeError {
  adopt(entering)
    .then(() => manager.exit({ error }))
    .catch(ignore);
  return error;
}

function refusal(where: string, fix: string): TypeError {
  return new TypeError(`${where}: this context is async, and can't be waited for here. ${fix}`);
}
