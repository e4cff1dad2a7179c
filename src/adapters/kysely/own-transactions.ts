/** Makes Kysely's `transaction()` and `startTransaction()` ours. Kysely still builds the object for the user. */
import { currentScope, lookUp, runInScope, runWithEntry } from '../../scope/storage.js';
import type { Router } from '../../transactions/router.js';
import { isolationOf } from '../databases/isolation.js';
import type { Queryable } from '../databases/pools.js';
import { BEGIN, END, sendingBy } from './connections.js';
import type { Connection } from './pool.js';

type Body = (trx: unknown) => unknown;
type Options = NonNullable<Parameters<Router<Queryable>['begin']>[0]>;

/** As much of Kysely's two builders of transactions as is needed here. */
interface Builder {
  setIsolationLevel(level: string): Builder;
  setAccessMode(mode: string): Builder;
  execute(body?: Body): Promise<unknown>;
}

/** Each gives another `Kysely` on the same connections. */
const DERIVING = ['withPlugin', 'withoutPlugins', 'withSchema', 'withTables'];

export class OwnTransactions {
  constructor(private readonly router: Router<Queryable>) {}

  /** The connection that `withConnection` has given to the calling code. */
  get connection(): Connection | undefined {
    return lookUp(this, currentScope()) as Connection | undefined;
  }

  /** Kysely gets `connection` when it asks for one in `work`. */
  withConnection<R>(connection: Connection, work: () => R): R {
    return runWithEntry(this, connection, work);
  }

  /** Overrides methods of this one instance, and of those that are made from it. */
  adopt<Instance>(kysely: Instance): Instance {
    const methods = kysely as Record<string, ((...args: unknown[]) => unknown) | undefined>;
    const after = (name: string, change: (result: never) => unknown): void => {
      const method = methods[name];
      if (method) methods[name] = (...args) => change(method.apply(kysely, args) as never);
    };
    for (const name of DERIVING) after(name, (derived) => this.adopt(derived));
    after('transaction', (builder) => this.builderOn(builder, {}, this.run));
    after('startTransaction', (builder) => this.builderOn(builder, {}, this.start));
    return kysely;
  }

  private builderOn(builder: Builder, options: Options, execute: typeof this.run): Builder {
    return {
      setIsolationLevel: (level) =>
        this.builderOn(
          builder.setIsolationLevel(level),
          { ...options, isolation: isolationOf(level) },
          execute,
        ),
      setAccessMode: (mode) =>
        this.builderOn(builder.setAccessMode(mode), { ...options, readOnly: mode === 'read only' }, execute),
      execute: (body) => execute(builder, options, body as Body),
    };
  }

  /** `trx` stays on its transaction, wherever it is passed. */
  private readonly run = (builder: Builder, options: Options, body: Body): Promise<unknown> =>
    this.router.transaction(() => {
      const target = this.router.current();
      const scope = currentScope();
      const connection = sendingBy(async (sql, values) => {
        // The body runs without the connection in its scope, so a COMMIT of the user's is still refused.
        const isKyselys = this.connection === connection && (BEGIN.test(sql) || END.test(sql));
        return isKyselys ? undefined : await target.query(sql, values);
      });
      return this.withConnection(connection, () =>
        builder.execute((trx) => runInScope(scope, () => body(trx))),
      );
    }, options);

  private readonly start = async (builder: Builder, options: Options): Promise<unknown> => {
    const transaction = await this.router.begin(options);
    const connection = sendingBy(async (sql, values) => {
      if (this.connection === connection && BEGIN.test(sql)) return undefined;
      if (END.test(sql)) return await (sql === 'commit' ? transaction.commit() : transaction.rollback());
      return await transaction.run(() => this.router.current().query(sql, values));
    });
    try {
      return await this.withConnection(connection, () => builder.execute());
    } catch (error) {
      await transaction.rollback();
      throw error;
    }
  };
}
