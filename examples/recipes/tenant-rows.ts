import { ContextVar, within } from 'context-decorators';
import { pgDriver } from 'context-decorators/postgres';
import { Transactions } from 'context-decorators/transactions';
import type { Pool } from 'pg';

export const POLICY = `
  ALTER TABLE invoices ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY;
  CREATE POLICY own_rows ON invoices USING (tenant = nullif(current_setting('app.tenant', true), ''))`;

const tenant = new ContextVar<string>('tenant');

export function tenantsOn(pool: Pool) {
  const db = new Transactions(pgDriver(pool), {
    afterBegin: (handle) => handle.query("SELECT set_config('app.tenant', $1, true)", [tenant.get()]),
  });
  const asTenant = <R>(name: string, work: () => Promise<R>) =>
    within([tenant.provide(name), db.transaction({ propagation: 'new' })], work);
  return { db, asTenant };
}
