import type { PGlite, Transaction } from '@electric-sql/pglite';
import { sqlRecords } from 'context-decorators/idempotency';
import type { PgHandle } from 'context-decorators/postgres';
import type { Driver } from 'context-decorators/transactions';

/** Its handle has pg's `query(text, values)`, so the same code runs on either. */
export function pgliteDriver(pglite: PGlite): Driver<PgHandle> {
  const asPg = (query: Transaction['query']) => ({ query }) as unknown as PgHandle;
  return {
    handle: asPg((sql, values) => pglite.query(sql, values)),
    maxConnections: 1,
    records: sqlRecords<PgHandle>('postgresql', {
      query: async (sql, values, handle) => (await handle.query(sql, values)).rows,
      execute: async (sql, values, handle) => {
        const { affectedRows = 0 } = (await handle.query(sql, values)) as { affectedRows?: number };
        return affectedRows;
      },
    }),
    begin: (run, { isolation, guard }) =>
      pglite.transaction(async (tx) => {
        if (isolation) await tx.exec(`SET TRANSACTION ISOLATION LEVEL ${isolation}`);
        const handle = asPg((sql, values) => guard(() => tx.query(sql, values), sql));
        await run(handle, (sql) => tx.exec(sql));
      }),
  };
}
