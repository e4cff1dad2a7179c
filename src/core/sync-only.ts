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
  private readonly enterMethod: AsyncContextManager['enter'];
  private readonly exitMethod: AsyncContextManager['exit'];

  constructor(
    context: unknown,
    private readonly where: string,
    private readonly fix: string,
  ) {
    let manager = context as Partial<Manager> | null | undefined;
    let enter = manager?.enter;
    let exit = manager?.exit;
    if (typeof enter !== 'function' || typeof exit !== 'function')
      ({ enter, exit } = manager = this.disposable(context));
    if (isAsyncFunction(enter) || isAsyncFunction(exit)) throw this.refusal();
    this.manager = manager as AsyncContextManager;
    this.enterMethod = enter;
    this.exitMethod = exit;
  }

  enter(call?: Call): unknown {
    const value = this.enterMethod.call(this.manager, call);
    if (isThenable(value)) throw this.refuseEntering(value);
    return value;
  }

  exit(failure?: Failure, result?: unknown): boolean {
    const verdict = this.exitMethod.call(this.manager, failure, result);
    if (!isThenable(verdict)) return verdict === true;
    adopt(verdict).catch(ignore);
    throw this.refusal();
  }

  private disposable(context: unknown): Manager {
    const manager = disposing(context, Symbol.dispose);
    if (manager) return manager;
    // This throws if it is no context at all.
    if (!isPromised(context)) toManager(context, this.where);
    abandon(context);
    throw this.refusal();
  }

  private refuseEntering(entering: PromiseLike<unknown>): TypeError {
    const error = this.refusal();
    adopt(entering)
      .then(() => this.manager.exit({ error }))
      .catch(ignore);
    return error;
  }

  private refusal(): TypeError {
    return new TypeError(`${this.where}: this context is async, and can't be waited for here. ${this.fix}`);
  }
}
