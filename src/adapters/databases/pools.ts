/**
 * How a pg or mysql2 pool follows the current transaction.
 *
 * A *routed pool* is the user's own pool object, with some of its methods replaced. Outside a transaction it behaves
 * like any pool. A transaction *checks out* one real connection, and its *target* sends statements on that connection,
 * through the guard. Inside the transaction, the pool's queries go to the target. Code that asks the pool for a
 * connection there is a *borrower*: it gets a *lent connection*, which looks real but also sends to the target.
 *
 * A *view* is a proxy of the pool, for `db.current()` and for the libraries that a driver builds. A view refuses late
 * work. The pool itself, which other libraries' timers use, runs late work outside once the transaction has committed.
 */
import { pointAtCaller } from '../../core/stack.js';
import { ignore, promised } from '../../core/thenable.js';
import type { Method } from '../../decorators/layer.js';
import { noteClient } from '../../scope/clients.js';
import { EMPTY_SCOPE } from '../../scope/scope.js';
import { currentScope, runInScope, runWithEntry } from '../../scope/storage.js';
import { contextOfLateCall, currentContext } from '../../transactions/context.js';
import type { Driver, Interrupts } from '../../transactions/driver.js';
import type { TransactionManager } from '../../transactions/manager.js';
import { Router } from '../../transactions/router.js';
import { watchRowWaits } from '../../transactions/row-waits.js';
import { adoptInstance } from '../adopt/adopt.js';
import { claimTakeover } from '../adopt/takeover.js';
import { Borrower, controlIn, type PoolDialect, type PoolTarget } from './borrower.js';
import { poolRouters } from './drivers.js';

const ROUTED_METHODS: readonly PropertyKey[] = ['query', 'execute', 'connect', 'getConnection'];

/** The routing that pg and mysql2 share. A subclass replaces the methods of its library's pool and connections. */
export abstract class PoolRouter<Connection> extends Router<PoolTarget<Connection>> {
  /** The routed pool's own method for taking a connection. */
  private takePlain: (callback: AnyFunction) => unknown = ignore;
  /** Whether the call of the pool that is running at this moment came through a view. */
  private isInView = false;

  /**
   * @param poolOf Returns the pool that was routed last. For TypeORM it throws until the data source has one.
   * @param inner Begins transactions. It has no plain handle, since the pool itself serves outside transactions.
   */
  constructor(
    protected readonly poolOf: () => object,
    private readonly dialect: PoolDialect<Connection>,
    inner: Omit<Driver<PoolTarget<Connection>>, 'handle'>,
  ) {
    super(inner as Driver<PoolTarget<Connection>>);
  }

  override adopt(instance: object, manager?: TransactionManager): void {
    adoptInstance(this, instance, manager, this.poolOf);
  }

  viewOf<Pool extends object>(pool: Pool): Pool {
    const view = new Proxy(pool, {
      get: (_pool, name): unknown => {
        const member: unknown = Reflect.get(pool, name);
        if (typeof member !== 'function' || !ROUTED_METHODS.includes(name)) return member;
        return (...args: unknown[]): unknown => {
          const wasInView = this.isInView;
          this.isInView = true;
          try {
            return Reflect.apply(member, pool, args);
          } finally {
            this.isInView = wasInView;
          }
        };
      },
    });
    poolRouters().set(view, this);
    return view;
  }

  /** Asks the pool for a real connection, whatever transaction is current. */
  take(callback: AnyFunction): void {
    // This throws if there is no pool yet.
    this.poolOf();
    this.takePlain(callback);
  }

  protected register(pool: object, takePlain: (callback: never) => unknown): void {
    poolRouters().set(pool, this);
    noteClient(pool);
    this.takePlain = takePlain as typeof this.takePlain;
  }

  protected borrow(): Borrower<Connection> {
    return new Borrower(this, this.dialect, this.isInView, claimTakeover(this));
  }

  /**
   * Runs `inside` for a call of the pool while `isRouting`. A late call first waits for its transaction's outcome.
   * It is then refused, or runs `inside` in the parent of a released savepoint, or runs `outside` after a commit.
   */
  protected unlessLate<T>(inside: () => T | Promise<T>, outside: () => T | Promise<T>): Promise<T> {
    const context = currentContext(this);
    if (!context || context.transaction.isActive || this.isInView) return promised(inside) as Promise<T>;
    return contextOfLateCall(context).then((present) =>
      runWithEntry(this, present, () => (this.isRouting ? inside() : outside())),
    );
  }

  /**
   * Throws for a statement inside a transaction on a real connection that the pool handed out before. A library
   * releases such a connection after its COMMIT or ROLLBACK, whatever the answer, so neither may leave the library's
   * transaction open: a ROLLBACK is let through, and a COMMIT is replaced by `rollBack`.
   */
  protected refuseOlderConnection(sql: string | undefined, rollBack: () => void): void {
    const context = currentContext(this);
    if (!context || (context.transaction.root.state === 'committed' && !context.isInJoinedCall)) return;
    const command = controlIn(sql)?.command;
    if (command === 'ROLLBACK') return;
    if (command === 'COMMIT') rollBack();
    context.transaction.refuseIfEnded();
    const fix = 'Take one inside the transaction, or use this one inside detached().';
    throw pointAtCaller(
      new TypeError(`This connection was taken outside the transaction, so it can't take part in it. ${fix}`),
    );
  }

  /**
   * Cancels a statement that runs outside every transaction, if it waits for a row of a transaction that waits for it.
   * Call the returned function once the statement is answered. After a cancel, that returns a promise of the
   * `DeadlockError`, which fulfils when the request to cancel can't hit the connection's next statement.
   */
  protected watchForDeadlock(interrupts: Interrupts): () => Promise<Error> | undefined {
    let deadlock: Promise<Error> | undefined;
    const stop = watchRowWaits(this.manager, interrupts.sessionId, (error) => {
      const cancelled = Promise.resolve(interrupts.cancel?.()).catch(() => interrupts.destroy());
      deadlock = cancelled.then(() => error);
    });
    return () => {
      stop?.();
      return deadlock;
    };
  }
}

type AnyFunction = (...args: never[]) => unknown;

/** Binds a callback to the calling code's scope. A socket would run it in the scope in which the socket was opened. */
export function inCallersScope<F extends AnyFunction>(callback: F, scope = currentScope()): F {
  return function (this: unknown, ...args: unknown[]): unknown {
    return runInScope(scope, (): unknown => Reflect.apply(callback, this, args));
  } as AnyFunction as F;
}

/** Wraps a method that may open a socket, so that the socket doesn't keep the scope of that one caller for life. */
export function withoutContext<F extends AnyFunction>(method: F): F {
  return inCallersScope(method, EMPTY_SCOPE);
}

/** Returns the library's own method. An inherited one is looked up at each call, since tracers patch prototypes. */
export function plainMethod(object: object, name: string): Method {
  const methods: unknown = Object.hasOwn(object, name)
    ? { [name]: Reflect.get(object, name) as unknown }
    : Object.getPrototypeOf(object);
  return function (...args) {
    return (methods as Record<string, Method>)[name].apply(this, args);
  };
}
