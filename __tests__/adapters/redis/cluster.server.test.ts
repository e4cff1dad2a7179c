import { holding } from '../../locking/contract-tools.js';
import { closedAfterTest, shared } from '../../support/servers-cleanup.js';
import { connect } from '../../support/servers-clients.js';
import { startRedisCluster } from '../../support/servers.js';

let cluster: Awaited<ReturnType<typeof startRedisCluster>>;
beforeAll(async () => {
  cluster = await shared(startRedisCluster());
});

const keysByNode = async () => (await Promise.all(cluster.nodes.map((node) => node.cli('keys', '*')))).sort();

describe.each(['ioredis cluster', 'node-redis cluster'] as const)('%s', (client) => {
  test('one call holds keys on three different nodes, under the keyPrefix', async () => {
    const { provider } = await closedAfterTest(connect(client, cluster.url, { keyPrefix: 'shop/' }));
    const holder = await holding(['{a}', '{b}', '{c}'], { provider });
    expect(await keysByNode()).toEqual(['shop/lock:{a}', 'shop/lock:{b}', 'shop/lock:{c}']);
    expect([await holder.finish(), await keysByNode()]).toEqual(['ran', ['', '', '']]);
  });
});
