/** Keeps the shared servers in Jest's main process, where `sharedDatabase` reaches them from any worker. */
import { once } from 'node:events';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import { HOST } from '../servers-process.js';
import type { ServerKind, SharedDatabase } from '../servers-shared.js';
import { startMariaDb, startMysql, startPostgres } from '../servers.js';

interface Kind {
  start(): Promise<{ url: string; port: number; stop(): Promise<void> }>;
  createDatabase?(url: string, name: string): Promise<void>;
}

const kinds: Record<ServerKind, Kind> = {
  postgres: {
    start: () => startPostgres({ max_connections: 300, deadlock_timeout: '50ms', autovacuum: 'off' }),
    async createDatabase(url, name) {
      const client = new (await import('pg')).Client(url);
      await client.connect();
      await client.query(`CREATE DATABASE ${name}`).finally(() => client.end());
    },
  },
  mysql: { start: () => startMysql({ 'max-connections': 300 }), createDatabase: createMysqlDatabase },
  mariadb: { start: () => startMariaDb({ 'max-connections': 300 }), createDatabase: createMysqlDatabase },
  // It creates a database at the first write.
  mongodb: { start: async () => (await import('../servers-mongodb.js')).startMongo() },
};

async function createMysqlDatabase(url: string, name: string) {
  const connection = await (await import('mysql2/promise')).createConnection(url);
  await connection.query(`CREATE DATABASE ${name}`).finally(() => connection.end());
}

const servers: Partial<Record<ServerKind, ReturnType<Kind['start']>>> = {};
let databaseCount = 0;

async function newDatabase(kind: ServerKind): Promise<SharedDatabase> {
  const server = await (servers[kind] ??= kinds[kind].start());
  const database = `test_${++databaseCount}`;
  await kinds[kind].createDatabase?.(server.url, database);
  const url = new URL(server.url);
  url.pathname = database;
  return { url: url.href, port: server.port, database };
}

const host = createServer((request, response) => {
  newDatabase(request.url?.slice(1) as ServerKind).then(
    (database) => response.setHeader('connection', 'close').end(JSON.stringify(database)),
    (error: unknown) => response.writeHead(500, { connection: 'close' }).end(String(error)),
  );
});

export async function start() {
  await once(host.listen(0, HOST), 'listening');
  process.env.SHARED_SERVERS_URL = `http://${HOST}:${(host.address() as AddressInfo).port}`;
}

export async function stop() {
  host.close();
  // A server that didn't start has already failed the test that asked for it.
  await Promise.allSettled(Object.values(servers).map(async (server) => (await server).stop()));
}
