import { PostgresLocks } from 'context-decorators/postgres';
import { lockProviderContract } from 'context-decorators/testing';
import { Pool } from 'pg';
import { afterThisFile, closedAfterTest, shared } from '../support/servers-cleanup.js';
import { connect } from '../support/servers-clients.js';
import { sharedDatabase } from '../support/servers-shared.js';
import { startPgBouncer, startRedis, startRedisCluster, type RedisServer } from '../support/servers.js';
import { advisoryWaiters, redisWaiters } from './contract-tools.js';
import { waitingContract, type WaitingProvider } from './contract-waiting.js';
import { lockContract } from './contract.js';

const servers = {} as Record<
  'Redis' | 'a cluster' | 'PostgreSQL' | 'PgBouncer',
  { url: string; countWaiters: () => Promise<number> }
>;

beforeAll(async () => {
  const onRedis = (node: RedisServer) => ({ url: node.url, countWaiters: () => redisWaiters(node) });
  const [postgres, cluster] = await Promise.all([sharedDatabase('postgres'), shared(startRedisCluster())]);
  const admin = new Pool({ connectionString: postgres.url });
  afterThisFile(() => admin.end());
  const countWaiters = () => advisoryWaiters(admin);
  servers.PostgreSQL = { url: postgres.url, countWaiters };
  servers.PgBouncer = { url: (await shared(startPgBouncer(postgres))).url, countWaiters };
  servers.Redis = onRedis(await shared(startRedis()));
  servers['a cluster'] = onRedis(cluster.nodes[0]);
});

describe.each([
  ['ioredis', 'Redis'],
  ['node-redis', 'Redis'],
  ['ioredis cluster', 'a cluster'],
  ['node-redis cluster', 'a cluster'],
  ['pg', 'PostgreSQL'],
  ['pg', 'PgBouncer'],
] as const)('%s on %s', (client, server) => {
  const newProvider = async () =>
    (await closedAfterTest(connect(client, servers[server].url))).provider as WaitingProvider;

  /** Behind a pooler, it polls unless it is told otherwise. */
  const waitingBehindPooler = () =>
    closedAfterTest(
      new PostgresLocks(new Pool({ connectionString: servers[server].url }), { maxConnections: 1 }),
    );

  test.each(lockProviderContract(newProvider))('$name', ({ run }) => run());
  describe('locks', () => lockContract(newProvider));
  describe('waiting', () =>
    waitingContract(server === 'PgBouncer' ? waitingBehindPooler : newProvider, () =>
      servers[server].countWaiters(),
    ));
});
