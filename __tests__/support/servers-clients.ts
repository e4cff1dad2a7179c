/** Each supported client behind one shape, for tests and for the processes that they start. */
import type { LockProvider } from 'context-decorators';
import { PostgresLocks } from 'context-decorators/postgres';
import { RedisLocks } from 'context-decorators/redis';
import { Cluster, Redis } from 'ioredis';
import { Pool } from 'pg';
import { createClient, createCluster } from 'redis';

export type ClientName = keyof typeof clients;

export interface Connection {
  provider: LockProvider;
  /** A counter on the same server, through the same client. */
  read(): Promise<number>;
  write(value: number): Promise<unknown>;
  close(): unknown;
}

export interface ClientOptions {
  ttlMs?: number;
  prefix?: string;
  keyPrefix?: string;
}

export function connect(name: ClientName, url: string, options: ClientOptions = {}): Promise<Connection> {
  return clients[name](url, options);
}

const ignore = () => undefined;
/** Without the clients' backoff, a test needn't wait seconds for a reconnect. */
const soon = () => 20;

const clients = {
  ioredis: (url: string, { keyPrefix, ...options }: ClientOptions) =>
    overIoRedis(new Redis(url, { keyPrefix, retryStrategy: soon, maxRetriesPerRequest: null }), options),

  'ioredis cluster': (url: string, { keyPrefix, ...options }: ClientOptions) =>
    overIoRedis(new Cluster([url], { keyPrefix, enableAutoPipelining: true }), options),

  'node-redis': async (url: string, { keyPrefix, ...options }: ClientOptions) => {
    const client = createClient({ url, keyPrefix, socket: { reconnectStrategy: soon } }).on('error', ignore);
    return overRedis(await client.connect(), options, () => client.destroy());
  },

  'node-redis cluster': async (url: string, { keyPrefix, ...options }: ClientOptions) => {
    const client = createCluster({ rootNodes: [{ url }], keyPrefix }).on('error', ignore);
    return overRedis(await client.connect(), options, () => client.destroy());
  },

  pg: async (url: string): Promise<Connection> => {
    const pool = new Pool({ connectionString: url, max: 2 }).on('error', ignore);
    return {
      provider: new PostgresLocks(pool),
      read: async () => (await pool.query<{ n: number }>('SELECT n FROM counter')).rows[0].n,
      write: (value) => pool.query('UPDATE counter SET n = $1', [value]),
      close: () => pool.end(),
    };
  },
};

export const CREATE_COUNTER = 'CREATE TABLE counter AS SELECT 0 AS n';

async function overIoRedis(client: Redis | Cluster, options: ClientOptions) {
  client.on('error', ignore);
  await client.ping();
  return overRedis(client, options, () => client.disconnect());
}

function overRedis(
  client: ConstructorParameters<typeof RedisLocks>[0] & {
    get(key: string): Promise<string | null>;
    set(key: string, value: string): Promise<unknown>;
  },
  options: ClientOptions,
  close: () => void,
): Connection {
  return {
    provider: new RedisLocks(client, options),
    read: async () => Number(await client.get('counter')),
    write: (value) => client.set('counter', String(value)),
    close,
  };
}
