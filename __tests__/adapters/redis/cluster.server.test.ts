import { join } from 'node:path';
import { holding, ODD_KEYS } from '../../locking/contract-tools.js';
import { runScript } from '../../support/scripts.js';
import { closedAfterTest, shared } from '../../support/servers-cleanup.js';
import { connect } from '../../support/servers-clients.js';
import { eventually, startRedisCluster } from '../../support/servers.js';
import { sized } from '../../support/size.js';
import { listeningWaiters, ONLY_WOKEN, openProvider, take, untilListening, waitFor } from './tools.js';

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

  test.each(sized(['shop/', '{'], ['shop/', '{', '{shop}', '}{}']))(
    'any key is handed over under the keyPrefix %s, whichever node its waiter listens on',
    async (keyPrefix) => {
      const keys = [...ODD_KEYS, '{a}', '{b}', '{c}', '}', '{', 'key:queue', 'key\nwaiter', 'key'];
      const open = () => openProvider(client, cluster.url, { ...ONLY_WOKEN, keyPrefix });
      const [holder, provider] = [await open(), await open()];
      const held = await Promise.all(keys.map((key) => take(holder, key)));
      const waiters = keys.map((key) => waitFor(provider, key));
      await untilListening(cluster.nodes[0], 1, `${keyPrefix}lock:key`);
      await Promise.all(held.map((lease) => lease.release()));
      await Promise.all(waiters.map(async ({ lease }) => (await lease).release()));
      expect(await keysByNode()).toEqual(['', '', '']);
    },
  );

  test.each(sized(['', '{'], ['', 'shop/', '{', '{shop}', '}{}']))(
    "the set of any key's shares is on the key's node, under the keyPrefix %p",
    async (keyPrefix) => {
      const provider = await openProvider(client, cluster.url, { keyPrefix });
      const keys = [...ODD_KEYS, '{a}', '{b}', '{c}', '}', '{', 'a}b{c', '{}{a}'];
      for (const share of [{ mode: 'read' }, { mode: 'limit', permits: 2 }] as const) {
        const leases = await Promise.all([...keys, ...keys].map((key) => take(provider, key, share)));
        await Promise.all(leases.map((lease) => lease.release()));
      }
      expect(await keysByNode()).toEqual(['', '', '']);
    },
  );

  test('a dead waiter keeps the key only until its place goes stale', async () => {
    const options = { ttlMs: 600_000, timing: { checkMs: 100 } };
    const [node] = cluster.nodes;
    const held = await take(await openProvider(client, cluster.url, options));
    const dying = await connect(client, cluster.url, options);
    void dying.provider.acquire?.('key', { signal: new AbortController().signal }).catch(() => undefined);
    await untilListening(node, 1);
    const waiter = waitFor(await openProvider(client, cluster.url, options));
    await eventually(async () => (await listeningWaiters(node)).length === 2);
    dying.close();
    await held.release();
    expect((await waiter.lease).token).toBeGreaterThan(held.token as bigint);
  });

  test("the provider's connections end with the user's client, so that the process can end", async () => {
    const { stdout } = await runScript(join(__dirname, 'fixtures', 'wait-and-quit.ts'), {
      args: [client, cluster.url],
      timeoutMs: 30_000,
    });
    expect(stdout).toBe('done\n');
  });
});
