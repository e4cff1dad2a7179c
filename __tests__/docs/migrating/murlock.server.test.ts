/** Runs what docs/migrating.md says of murlock. */
import 'reflect-metadata';
import { Injectable } from '@nestjs/common';
import { Test } from '@nestjs/testing';
import { lock, LockBusyError, locked, within } from 'context-decorators';
import { RedisLocks } from 'context-decorators/redis';
import { Redis } from 'ioredis';
import { MurLock, MurLockException, MurLockModule, MurLockService } from 'murlock';
import { startRedis } from '../../support/servers.js';

type Body = () => Promise<unknown>;

@Injectable()
class Wallet {
  @MurLock(60_000, 'from', 'to')
  async transfer(from: string, to: string, body: Body) {
    return body();
  }

  @MurLock(60_000, 'from', 'to')
  async refund(from: string, to: string, body: Body) {
    return body();
  }

  @MurLock(20, 'id')
  async brief(id: string, body: Body) {
    return body();
  }
}

async function start() {
  const server = await startRedis();
  const options = { redisOptions: { url: server.url }, wait: 1, maxAttempts: 2, logLevel: 'none' } as const;
  const module = Test.createTestingModule({ imports: [MurLockModule.forRoot(options)], providers: [Wallet] });
  const app = await (await module.compile()).init();
  return { server, app, redis: new Redis(server.url), wallet: app.get(Wallet) };
}

let all: Awaited<ReturnType<typeof start>>;
beforeAll(async () => void (all = await start()));
afterAll(async () => {
  await all.app.close();
  all.redis.disconnect();
  await all.server.stop();
});

const ran = async () => 'ran';

test("murlock's key is the class, the method and the arguments, so another method isn't excluded", async () => {
  const { wallet, redis } = all;
  expect(await wallet.transfer('a', 'b', () => redis.keys('*'))).toEqual(['Wallet:transfer:a:b']);
  expect(await wallet.transfer('a', 'b', () => wallet.refund('a', 'b', ran))).toBe('ran');
});

test('a nested call for the same key fails in murlock after maxAttempts, and goes through here', async () => {
  const { wallet, redis } = all;
  const nested = wallet.transfer('a', 'b', () => wallet.transfer('a', 'b', ran));
  await expect(nested).rejects.toThrow(MurLockException);
  await expect(nested).rejects.toThrow('after 2 attempts');

  const provider = new RedisLocks(redis);
  expect(await within(lock('a', { provider }), () => within(lock('a', { provider }), ran))).toBe('ran');
});

test("murlock's key expires at releaseTime under a running body, which then fails", async () => {
  const { wallet, redis, app } = all;
  let second: unknown;
  const first = wallet.brief('a', async () => {
    while (await redis.exists('Wallet:brief:a'));
    second = await app.get(MurLockService).runWithLock('Wallet:brief:a', 60_000, ran);
  });
  await expect(first).rejects.toThrow(MurLockException);
  expect(second).toBe('ran');
});

describe('beside murlock', () => {
  function movedWallet(provider: RedisLocks) {
    class Moved {
      @locked({ key: ({ args: [from, to] }) => `Wallet:transfer:${from}:${to}`, provider, ifBusy: 'throw' })
      async transfer(from: string, to: string, body: Body) {
        return body();
      }
    }
    return new Moved();
  }

  test('with the same key and no prefix, each excludes the other', async () => {
    const { wallet, redis } = all;
    const moved = movedWallet(new RedisLocks(redis, { prefix: '' }));
    await expect(wallet.transfer('a', 'b', () => moved.transfer('a', 'b', ran))).rejects.toThrow(
      LockBusyError,
    );
    await expect(moved.transfer('a', 'b', () => wallet.transfer('a', 'b', ran))).rejects.toThrow(
      MurLockException,
    );
  });

  test('a waiter here gets the key once murlock has released it', async () => {
    const { wallet, redis } = all;
    const provider = new RedisLocks(redis, { prefix: '', maxConnections: 0 });
    const log: string[] = [];
    let waiter: Promise<unknown> | undefined;
    await wallet.transfer('a', 'b', async () => {
      waiter = within(lock('Wallet:transfer:a:b', { provider }), () => log.push('here'));
      // Enough round trips on the provider's own client for it to have found the key taken, and asked to wait.
      for (let trip = 0; trip < 10; trip++) await redis.ping();
      log.push('murlock');
    });
    await waiter;
    expect(log).toEqual(['murlock', 'here']);
  });

  test('with the default prefix, both run at once', async () => {
    const moved = movedWallet(new RedisLocks(all.redis));
    expect(await all.wallet.transfer('a', 'b', () => moved.transfer('a', 'b', ran))).toBe('ran');
  });
});
