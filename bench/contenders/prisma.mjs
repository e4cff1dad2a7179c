import 'reflect-metadata';
import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import { createRequire } from 'node:module';
import { join } from 'node:path';
import { serverUrl, service, workload } from '../kit.mjs';

const generate = join(import.meta.dirname, '../../__tests__/adapters/prisma/generate.mjs');
const folder = execFileSync(process.execPath, [generate, '7', 'postgresql'], { encoding: 'utf8' }).trim();
const require = createRequire(join(folder, 'index.js'));
const { PrismaClient } = require(folder);
const { PrismaPg } = require('@prisma/adapter-pg');

const connectionString = serverUrl();
let prisma;
let pool;

/** The adapter makes a pool of its own, unless it is given one from its own copy of pg. */
async function connect(isOnPool, beforeConnecting = () => {}) {
  const adapter = new PrismaPg(
    isOnPool ? new (require('pg').Pool)({ connectionString }) : { connectionString },
  );
  const open = adapter.connect.bind(adapter);
  adapter.connect = () => open().then((opened) => ((pool = opened.underlyingDriver()), opened));
  prisma = new PrismaClient({ adapter });
  const made = beforeConnecting();
  await prisma.$connect();
  return made;
}

let lastId = 0;

/** `client` is a function, since some contenders must look for the client at each use. */
async function threeStatements(client, n) {
  const id = String(++lastId);
  await client().account.create({ data: { id, cents: n } });
  await client().account.updateMany({ where: { id }, data: { cents: n + 1 } });
  return (await client().account.findUnique({ where: { id } })).cents;
}

async function onPrisma(instance) {
  await pool.query('DROP TABLE IF EXISTS accounts; CREATE TABLE accounts (id text PRIMARY KEY, cents int)');
  const { verify, ...rest } = workload(instance, { isAsync: true, contexts: 0 });
  return {
    ...rest,
    async verify() {
      assert.equal(await prisma.account.count(), verify());
      // Once more, untimed, to see that it is one transaction. A statement outside it would use a second connection.
      const connection = await pool.connect();
      const { mock } = await import('node:test');
      const { mock: sent } = mock.method(connection, 'query');
      connection.release();
      await instance.work(0);
      assert.deepEqual(
        sent.calls.map((call) => (call.arguments[0].text ?? call.arguments[0]).split(' ')[0]),
        ['BEGIN', 'INSERT', 'UPDATE', 'SELECT', 'COMMIT'],
      );
      await prisma.$disconnect();
      if (!pool.ending) await pool.end();
    },
  };
}

function decorated(client, decorator) {
  class Ledger {
    async work(n) {
      return await threeStatements(client, n);
    }
  }
  return onPrisma(service(Ledger, decorator));
}

async function withDriver(isOnPool) {
  const { transactional, Transactions } = await import('context-decorators/transactions');
  const { prismaDriver } = await import('context-decorators/prisma');
  const db = await connect(
    isOnPool,
    () => new Transactions(prismaDriver(prisma, { database: 'postgresql' })),
  );
  return decorated(
    () => prisma,
    transactional(() => db),
  );
}

export const ours = () => withDriver(false);
export const oursOnPool = () => withDriver(true);

export async function own() {
  await connect(false);
  return onPrisma({ work: (n) => prisma.$transaction((tx) => threeStatements(() => tx, n)) });
}

export async function nestjsCls() {
  const { Transactional, TransactionHost } = require('@nestjs-cls/transactional');
  const { TransactionalAdapterPrisma } = require('@nestjs-cls/transactional-adapter-prisma');
  await connect(false);
  const adapter = new TransactionalAdapterPrisma({ prismaInjectionToken: PrismaClient });
  // What its plugin does in a Nest application.
  const host = new TransactionHost({
    ...adapter.optionsFactory(prisma),
    connectionName: undefined,
    enableTransactionProxy: false,
    defaultTxOptions: {},
    extraProviderTokens: [],
  });
  return decorated(() => host.tx, Transactional());
}
