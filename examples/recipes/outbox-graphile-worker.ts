import { within } from 'context-decorators';
import { pgDriver } from 'context-decorators/postgres';
import { Transactions } from 'context-decorators/transactions';
import { makeWorkerUtils, run } from 'graphile-worker';
import type { Pool } from 'pg';

export async function openShop(pool: Pool) {
  const db = new Transactions(pgDriver(pool));
  const jobs = await makeWorkerUtils({ pgPool: pool });

  const placeOrder = (id: string) =>
    within(db.transaction(), async () => {
      await pool.query('INSERT INTO orders VALUES ($1)', [id]);
      await jobs.addJob('receipt', { id });
    });

  const sendReceipts = (send: (id: string) => Promise<void>) =>
    run({ pgPool: pool, taskList: { receipt: (job) => send((job as { id: string }).id) } });

  return { db, placeOrder, sendReceipts, close: () => jobs.release() };
}
