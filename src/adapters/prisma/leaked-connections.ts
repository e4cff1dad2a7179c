import { ignore } from '../../core/thenable.js';
import type { AdapterTransaction, Internals } from './internals.js';

/**
 * When COMMIT or ROLLBACK fails, Prisma 6 never gives the connection back, so a few conflicts would empty the pool.
 * And when pg gives up on a ROLLBACK, Prisma passes the open transaction to the next user, who would commit it.
 * This reaches only a client that has yet to connect.
 */
export function stopConnectionLeaks(client: Internals): void {
  const factory = client._engineConfig.adapter;
  // The Rust engine looks after its connections itself.
  if (!factory || client._engine.name !== 'ClientEngine') return;
  const connect = factory.connect.bind(factory);
  factory.connect = async () => {
    const adapter = await connect();
    const start = adapter.startTransaction.bind(adapter);
    adapter.startTransaction = async (level) => releasedAtFailedEnd(await start(level));
    return adapter;
  };
}

function releasedAtFailedEnd(transaction: AdapterTransaction): AdapterTransaction {
  const execute = transaction.executeRaw.bind(transaction);
  transaction.executeRaw = async (query) => {
    try {
      return await execute(query);
    } catch (error) {
      // Prisma's own spelling. The driver spells its statements otherwise, since it goes on using the connection.
      if (query.sql !== 'COMMIT' && query.sql !== 'ROLLBACK') throw error;
      if (query.sql === 'ROLLBACK' && transaction.provider === 'postgres') void transaction.client?.end?.();
      // Despite its name, it only releases the connection. Prisma 7 goes on to call it too.
      const released = transaction.rollback().catch(ignore);
      transaction.rollback = () => released;
      await released;
      throw error;
    }
  };
  return transaction;
}
