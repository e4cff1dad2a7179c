import { abandon, disposing, isManager, isPromised, toManager } from './contexts.js';
import type { AsyncContextManager, Call, ContextManager, Failure } from './protocol.js';
import { adopt, ignore, isAsyncFunction, isThenable } from './thenable.js';

/**
 * Holds a context to being synchronous, for a caller that can't wait. Whatever is visibly async is refused
 * before it enters. A manager that turns out to be async is exited as soon as it has entered.
 */
export class SyncOnly implements ContextManager {
  readonly manager: AsyncContextManager;

  constructor(
    context: unknown,
    private readonly where: string,
    private readonly fix: string,
  ) {
    const manager = isManager(context) ? context : disposing(context, Symbol.dispose);
    if (!manager) {
      if (!isPromised(context)) toManager(context, where);
      abandon(context);
      throw this.refusal();
    }
    // eslint-disable-next-line @typescript-eslint/unbound-method -- they are inspected, not called
    if (isAsyncFunction(manager.enter) || isAsyncFunction(manager.exit)) throw this.refusal();
    this.manager = manager;
  }

  enter(call?: Call): unknown {
    const value = this.manager.enter(call);
    if (!isThenable(value)) return value;
    const error = this.refusal();
    adopt(value)
      .then(() => this.manager.exit({ error }))
      .catch(ignore);
    throw error;
  }

  exit(failure?: Failure, result?: unknown): boolean {
    const verdict = this.manager.exit(failure, result);
    if (!isThenable(verdict)) return verdict === true;
    adopt(verdict).catch(ignore);
    throw this.refusal();
  }

  private refusal(): TypeError {
    return new TypeError(`${this.where}: this context is async, and can't be waited for here. ${this.fix}`);
  }
}
