import type { Writable } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import { within } from 'context-decorators';
import type { PgHandle } from 'context-decorators/postgres';
import type { Transactions } from 'context-decorators/transactions';
import QueryStream from 'pg-query-stream';

export function exportOrders(db: Transactions<PgHandle>, destination: Writable) {
  return within(db.transaction({ readOnly: true, isolation: 'repeatable read' }), async (handle) => {
    async function* lines() {
      yield `${JSON.stringify((await handle.query('SELECT count(*) FROM orders')).rows[0])}\n`;
      const orders = handle.query(new QueryStream('SELECT * FROM orders'));
      for await (const order of orders) yield `${JSON.stringify(order)}\n`;
    }
    await pipeline(lines, destination);
  });
}
