import { within } from 'context-decorators';
import { pgDriver } from 'context-decorators/postgres';
import { Transactions } from 'context-decorators/transactions';
import type { Pool } from 'pg';
import PgBoss from 'pg-boss';

export async function openShop(pool: Pool) {
  const db = new Transactions(pgDriver(pool));
  const boss = new PgBoss({ db: { executeSql: (sql, values) => pool.query(sql, values) } });
  await boss.on('error', console.error).start();
  await boss.createQueue('receipt');

  const placeOrder = (id: string) =>
    within(db.transaction(), async () => {
      await pool.query('INSERT INTO orders VALUES ($1)', [id]);
      await boss.send('receipt', { id });
    });

  const sendReceipts = (send: (id: string) => Promise<void>) =>
    boss.work<{ id: string }>('receipt', ([job]) => send(job.data.id));

  return { db, placeOrder, sendReceipts, close: () => boss.stop() };
}
