import 'reflect-metadata';
import assert from 'node:assert/strict';
import { DataSource, EntitySchema } from 'typeorm';
import { serverUrl, service, workload } from '../kit.mjs';

const Entry = new EntitySchema({
  name: 'Entry',
  tableName: 'typeorm_entries',
  columns: { id: { type: 'int', primary: true }, n: { type: 'int' } },
});
const url = serverUrl();
const dataSource = await new DataSource({ type: 'postgres', url, entities: [Entry] }).initialize();
let lastId = 0;

/** `entries` is a function, since some contenders must look for the repository at each use. */
async function threeStatements(entries, n) {
  const id = ++lastId;
  await entries().insert({ id, n });
  await entries().update({ id }, { n: n + 1 });
  return (await entries().findBy({ id }))[0].n;
}

async function onTypeorm(instance) {
  await dataSource.query('DROP TABLE IF EXISTS typeorm_entries');
  await dataSource.query('CREATE TABLE typeorm_entries (id int PRIMARY KEY, n int)');
  const { verify, ...rest } = workload(instance, { isAsync: true, contexts: 0 });
  return {
    ...rest,
    async verify() {
      assert.equal(await dataSource.manager.count(Entry), verify());
      // Once more, untimed, to see that it is one transaction on one connection.
      const sent = [];
      dataSource.subscribers.push({ beforeQuery: (event) => void sent.push(event) });
      await instance.work(0);
      assert.deepEqual(
        sent.map(({ query }) => query.split(' ')[0]),
        ['START', 'INSERT', 'UPDATE', 'SELECT', 'COMMIT'],
      );
      assert.equal(new Set(sent.map(({ queryRunner }) => queryRunner)).size, 1);
      await dataSource.destroy();
    },
  };
}

/** With a repository as NestJS injects it. */
export async function ambient() {
  const { transactional, Transactions } = await import('context-decorators/transactions');
  const { typeormDriver } = await import('context-decorators/typeorm');
  const db = new Transactions(typeormDriver(dataSource));
  const injected = dataSource.getRepository(Entry);
  const entries = () => injected;
  class Ledger {
    async work(n) {
      return await threeStatements(entries, n);
    }
  }
  return onTypeorm(
    service(
      Ledger,
      transactional(() => db),
    ),
  );
}

export const own = () =>
  onTypeorm({
    work: (n) => dataSource.transaction((manager) => threeStatements(() => manager.getRepository(Entry), n)),
  });

export async function nestjsCls() {
  const { Transactional, TransactionHost } = await import('@nestjs-cls/transactional');
  const { TransactionalAdapterTypeOrm } = await import('@nestjs-cls/transactional-adapter-typeorm');
  const adapter = new TransactionalAdapterTypeOrm({ dataSourceToken: DataSource });
  // What its plugin does in a Nest application.
  const host = new TransactionHost({
    ...adapter.optionsFactory(dataSource),
    connectionName: undefined,
    enableTransactionProxy: false,
    defaultTxOptions: {},
    extraProviderTokens: [],
  });
  const entries = () => host.tx.getRepository(Entry);
  class Ledger {
    async work(n) {
      return await threeStatements(entries, n);
    }
  }
  return onTypeorm(service(Ledger, Transactional()));
}
