import { abandon, disposing, isPromised, toManager, type Manager } from './contexts.js';
import type { AsyncContextManager, Call, ContextManager, Failure } from './protocol.js';
import { isAsyncFunction } from './kinds.js';
import { adopt, ignore, isThenable } from './thenable.js';

/**
 * Holds a context to being synchronous, for a caller that can't wait. Whatever is visibly async is refused
 * before it enters. A manager that turns out to be async is exited as soon as it has entered.
 */
export class SyncOnly implements ContextManager {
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
  abandon(context);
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
