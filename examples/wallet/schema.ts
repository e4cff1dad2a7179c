import { within } from 'context-decorators';
import { createIdempotencyTable } from 'context-decorators/idempotency';
import type { PgHandle } from 'context-decorators/postgres';
import type { Transactions } from 'context-decorators/transactions';

const TABLES = [
  `accounts (id text PRIMARY KEY, cents bigint NOT NULL CHECK (cents >= 0))`,
  `ledger (
    key text NOT NULL,
    sender text NOT NULL REFERENCES accounts,
    recipient text NOT NULL REFERENCES accounts,
    cents bigint NOT NULL CHECK (cents > 0)
  )`,
  `audit (
    id bigserial PRIMARY KEY,
    at timestamptz NOT NULL DEFAULT now(),
    action text NOT NULL,
    request jsonb NOT NULL,
    outcome text NOT NULL
  )`,
];

export async function createTables(db: Transactions<PgHandle>): Promise<void> {
  await createIdempotencyTable(db);
  await within(db.transaction(), async (sql) => {
    // IF NOT EXISTS alone fails when two processes start at the same moment.
    await sql.query(`SELECT pg_advisory_xact_lock(hashtext('wallet schema'))`);
    for (const table of TABLES) await sql.query(`CREATE TABLE IF NOT EXISTS ${table}`);
  });
}
