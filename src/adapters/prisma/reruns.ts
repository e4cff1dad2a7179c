import { currentContext } from '../../transactions/context.js';
import type { Transaction } from '../../transactions/transaction.js';
import type { Internals, PrismaPromise } from './internals.js';

/**
 * A query keeps the answer to its first run. So a retry that awaits it again would write nothing, and take the
 * undone row for its own. With this, a transaction runs anew a query whose earlier run was rolled back.
 */
export function rerunUndoneQueries(client: Internals, router: object): void {
  const create = client._createPrismaPromise;
  client._createPrismaPromise = (send, spec): PrismaPromise => {
    let query = create(send, spec);
    let run: { readonly transaction: Transaction | undefined } | undefined;
    const running = (): PrismaPromise => {
      if (run && !run.transaction?.isUndone) return query;
      const transaction = currentContext(router)?.transaction;
      // Outside a transaction it would commit by itself, in code that may only be looking at the result.
      if (run && !transaction?.isActive) return query;
      if (run) query = create(send, spec);
      run = { transaction };
      return query;
    };
    return {
      spec,
      then: (onAnswer, onError) => running().then(onAnswer, onError),
      catch: (onError) => running().catch(onError),
      finally: (onEnd) => running().finally(onEnd),
      // A batch's ticket makes it run each time.
      requestTransaction: (ticket) => query.requestTransaction?.(ticket) ?? running(),
      [Symbol.toStringTag]: 'PrismaPromise',
    };
  };
}
