import { closedAfterTest, shared } from '../support/servers-cleanup.js';
import { connect } from '../support/servers-clients.js';
import { startPgBouncer, startPostgres, startRedis, startRedisCluster } from '../support/servers.js';
import { lockContract } from './contract.js';

const urls = { Redis: '', 'a cluster': '', PostgreSQL: '', PgBouncer: '' };

beforeAll(async () => {
  const postgres = await shared(startPostgres());
  urls.PostgreSQL = postgres.url;
  urls.PgBouncer = (await shared(startPgBouncer(postgres))).url;
  urls.Redis = (await shared(startRedis())).url;
  urls['a cluster'] = (await shared(startRedisCluster())).url;
});

describe.each([
  ['ioredis', 'Redis'],
  ['node-redis', 'Redis'],
  ['ioredis cluster', 'a cluster'],
  ['node-redis cluster', 'a cluster'],
  ['pg', 'PostgreSQL'],
  ['pg', 'PgBouncer'],
] as const)('%s on %s', (client, server) => {
  lockContract(async () => (await closedAfterTest(connect(client, urls[server]))).provider);
});
