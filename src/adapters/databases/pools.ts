/**
 * How a pg or mysql2 pool follows the current transaction.
 *
 * A *routed pool* is the user's own pool object. Outside a transaction it behaves as before. Inside one, its queries
 * go to the transaction's *line*, the object that sends statements through the guard on that transaction's connection.
 * Code that asks the pool for a connection becomes a *borrower*: it gets a stand-in that uses the same line.
 *
 * A *view* is a proxy of the pool, for `db.current()` and for the libraries that a driver builds. A view refuses late
 * work. The pool itself, which other libraries' timers use, runs late work outside once the transaction has committed.
 */
import { pointAtCaller } from '../../core/stack.js';
import type { Method } from '../../decorators/layer.js';
import { EMPTY_SCOPE } from '../../scope/scope.js';
import { currentScope, runInScope, runWithEntry } from '../../scope/storage.js';
import { contextOfLateCall, currentContext } from '../../transactions/context.js';
import type { Driver } from '../../transactions/driver.js';
import type { TransactionManager } from '../../transactions/manager.js';
import { Router } from '../../transactions/router.js';
import { adoptInstance } from '../adopt/adopt.js';
import { takeoverFor } from '../adopt/takeover.js';
import { Borrower, controlIn, type Line, type PoolDialect } from './borrower.js';
import { poolRouters } from './drivers.js';

export type Sender<Connection> = Pick<Borrower<Connection>, 'send' | 'at'>;

export interface PoolKind<Connection> extends PoolDialect<Connection> {
  /** Begins transactions. It needs no plain handle, since the pool is that. */
  readonly connections: Omit<Driver<Line<Connection>>, 'handle'> & { readonly handle?: unknown };
  /** Returns the pool, which for mysql2 is the one with callbacks. */
  readonly pool: () => object;
}

const ROUTED_METHODS: readonly PropertyKey[] = ['query', 'execute', 'connect', 'getConnection'];

export class PoolRouter<Connection> extends Router<Line<Connection>> {
  /** Whether the call of the pool that is running at this moment came through a view. */
  private isInView = false;

  constructor(private readonly kind: PoolKind<Connection>) {
    super(kind.connections as Driver<Line<Connection>>);
  }

  /** The pool's own query, while `isRouting`. It calls `plain` for late work that is to run outside. */
  send<T>(
    inside: (sender: Sender<Connection>) => T | PromiseLike<T>,
    plain: () => T | PromiseLike<T>,
  ): Promise<T> {
    return this.unlessLate(() => inside(this.senderOn(this.current())), plain);
  }

  /** Like `send`, for code that asks the pool for a connection. */
  lend<T>(inside: (borrower: Borrower<Connection>) => T, plain: () => T | PromiseLike<T>): Promise<T> {
    const { isInView } = this;
    return this.unlessLate(() => inside(new Borrower(this, this.kind, isInView, takeoverFor(this))), plain);
  }

  senderOn(line: Line<Connection>): Sender<Connection> {
    return {
      at: (work) => work(),
      send: (sql, values, statement) => {
        try {
          if (sql !== undefined) this.kind.beforeStatement?.(this, sql, values);
        } catch (error) {
          return Promise.reject(error);
        }
        return line.send(statement, sql);
      },
    };
  }

  /**
   * For a statement on a connection that the pool has handed out outside every transaction. A library releases that
   * after its COMMIT or ROLLBACK, whatever the answer, so neither may leave its own transaction open.
   */
  refuseOlderConnection(sql: string | undefined, rollBack: () => void): void {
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

  override adopt(instance: object, manager?: TransactionManager): void {
    adoptInstance(this, instance, manager, this.kind.pool);
  }

  private async unlessLate<T>(inside: () => T | PromiseLike<T>, plain: () => T | PromiseLike<T>): Promise<T> {
    const context = currentContext(this);
    if (!context || context.transaction.isActive || this.isInView) return await inside();
    const present = await contextOfLateCall(context);
    return await runWithEntry(this, present, () => (this.isRouting ? inside() : plain()));
  }
}

type AnyFunction = (...args: never[]) => unknown;

/** Binds a callback to the calling code's scope. A socket would run it in the scope in which it was opened. */
export function inCallersScope<F extends AnyFunction>(callback: F, scope = currentScope()): F {
  return function (this: unknown, ...args: unknown[]): unknown {
    return runInScope(scope, (): unknown => Reflect.apply(callback, this, args));
  } as AnyFunction as F;
}

export function withoutContext<F extends AnyFunction>(method: F): F {
  return inCallersScope(method, EMPTY_SCOPE);
}

/** Returns the library's own method. An inherited one is looked up at each call, since tracers patch prototypes. */
export function plainMethod(object: object, name: string): Method {
  const owner = (Object.hasOwn(object, name) ? { ...object } : Object.getPrototypeOf(object)) as Record<
    string,
    Method
  >;
  return function (...args) {
    return owner[name].apply(this, args);
  };
}
