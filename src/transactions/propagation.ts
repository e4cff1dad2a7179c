/** Decides what a transactional call does about the transaction around it. */
import { READY } from '../core/thenable.js';
import { currentScope, runInScope } from '../scope/storage.js';
import { Attempt } from './attempt.js';
import { contextOfLateCall, currentContext, suspendedScope } from './context.js';
import type { Participant, TransactionContext } from './context.js';
import { ISOLATIONS } from './driver.js';
import { JoinedCall } from './joined-call.js';
import type { TransactionManager } from './manager.js';
import type { TransactionOptions } from './options.js';
import { Savepoint } from './savepoint.js';

/** Joining takes no tick, so a call that nobody awaits, such as an event handler, starts inside its caller. */
export function participate(
  manager: TransactionManager,
  options: TransactionOptions,
  where: string,
): Participant | Promise<Participant> {
  if (options.propagation === 'suspend') return outside(manager);
  const context = currentContext(manager.key);
  if (!context || context.transaction.isActive) return propagate(manager, context, options, where);
  return contextOfLateCall(context).then((present) => propagate(manager, present, options, where));
}

function propagate(
  manager: TransactionManager,
  context: TransactionContext | undefined,
  options: TransactionOptions,
  where: string,
): Participant | Promise<Participant> {
  const { propagation, isolation } = options;
  if (propagation === 'never') {
    if (!context) return outside(manager);
    throw new TypeError(`${where}: has propagation: 'never', but was called inside a transaction.`);
  }
  if (propagation === 'mandatory' && !context) {
    throw new TypeError(`${where}: has propagation: 'mandatory', but was called outside a transaction.`);
  }
  if (!context || propagation === 'new') return new Attempt(manager, options, where).begin();

  const { isolation: enclosing = manager.rules.defaultIsolation } = context.transaction.connection;
  if (isolation && ISOLATIONS.indexOf(isolation) > ISOLATIONS.indexOf(enclosing)) {
    const fix = `Ask for it on the outermost call, or use propagation: 'new'.`;
    throw new TypeError(
      `${where}: needs ${isolation}, but the enclosing transaction is ${enclosing}. ${fix}`,
    );
  }
  return propagation === 'savepoint'
    ? new Savepoint(manager.key, context, options, where).begin()
    : new JoinedCall(manager.key, context, options);
}

function outside({ key }: TransactionManager): Participant {
  return {
    around: (body) => runInScope(suspendedScope(key, currentScope()), body),
    end: () => READY,
  };
}
