import { within } from 'context-decorators';
import { sqlRecords } from 'context-decorators/idempotency';
import type { Driver, Transactions } from 'context-decorators/transactions';
import type { Sql } from 'postgres';

/** What postgres.js doesn't publish of a query. It calls `handler` when the query is first awaited. */
interface Query extends Promise<unknown> {
  handler: (query: Query) => void;
  readonly text: string;
  readonly strings: readonly string[];
  readonly cursorRows?: number;
  readonly streaming?: boolean;
  reject(error: unknown): void;
}

/** The driver's handle, through which `joinSql` sends queries. It is `undefined` outside a transaction. */
export type Connection = { query(query: Query): Promise<unknown> } | undefined;

/** Passes the query to `send` when it is first awaited. */
function handleWith(query: Query, send: (query: Query) => Promise<unknown>): void {
  const handler = () => void send(query).catch((error: unknown) => query.reject(error));
  query.handler = Object.assign(handler, query.handler);
}

/** It uses `reserve()`, since `begin()` rejects after a failure that a savepoint has undone. */
export function postgresJsDriver(sql: Sql): Driver<Connection> {
  const send = async (text: string, values: string[], connection: Connection) => {
    const query = sql.unsafe(text, values);
    if (connection) handleWith(query as unknown as Query, (each) => connection.query(each));
    return await query;
  };
  return {
    handle: undefined,
    records: sqlRecords('postgresql', {
      query: send,
      execute: async (...args) => (await send(...args)).count,
    }),
    maxConnections: sql.options.max,
    async begin(run, { isolation, guard }) {
      const reserved = await sql.reserve();
      const { handler } = reserved`` as unknown as Query;
      const query = (each: Query) => guard(() => (handler(each), each), each.text);
      try {
        await reserved.unsafe(isolation ? `BEGIN ISOLATION LEVEL ${isolation}` : 'BEGIN');
        await run({ query }, (text) => reserved.unsafe(text));
        await reserved`COMMIT`;
      } catch (error) {
        await reserved`ROLLBACK`.catch(() => {});
        throw error;
      } finally {
        reserved.release();
      }
    },
  };
}

/** An `sql` whose queries run in the transaction of `db` that is current when they are awaited. */
export function joinSql(db: Transactions<Connection>, sql: Sql): Sql {
  const refuse = (what: string): never => {
    throw new TypeError(`${what} can't be used in a transaction.`);
  };
  // A query runs once. A retry that awaited it again would get its old result, and write nothing.
  const refuseInRetry = (query: Query) => {
    const then = query.then.bind(query);
    query.then = (...args) => (db.isActive ? refuse('A query that was rolled back') : then(...args));
  };
  const route = (made: unknown) => {
    if (!(made instanceof Object && 'handler' in made)) return made;
    const { handler: sendPlain } = made as Query;
    const send = async (query: Query) => {
      const connection = db.current();
      if (!connection) return sendPlain(query);
      if (query.cursorRows || query.streaming || query.strings.length === 0)
        refuse('A cursor, stream, file or batch');
      db.afterRollback(() => refuseInRetry(query));
      await connection.query(query);
    };
    handleWith(made as Query, send);
    return made;
  };

  const joined: Sql = new Proxy(sql, {
    apply: (target, self, args) => route(Reflect.apply(target, self, args)),
    get(target, key) {
      const member: unknown = Reflect.get(target, key);
      const name = String(key);
      if (!/^(unsafe|file|batch|begin|reserve|notify|largeObject)$/.test(name)) return member;
      return (...args: unknown[]) => {
        const call = () => (member as (...args: unknown[]) => unknown)(...args);
        if (/unsafe|file|batch/.test(name)) return route(call());
        if (!db.current()) return call();
        if (name !== 'begin') return refuse(`sql.${name}()`);
        if (args.length > 1) return refuse('sql.begin() with a mode');
        return within(db.transaction({ propagation: 'savepoint' }), async () => {
          const result = (args[0] as (sql: Sql) => unknown)(joined);
          return await (Array.isArray(result) ? Promise.all(result) : result);
        });
      };
    },
  });
  return joined;
}
