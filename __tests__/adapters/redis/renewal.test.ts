/** When a lease is renewed, on a fake clock. */
import { RedisLocks } from 'context-decorators/redis';

beforeEach(() => jest.useFakeTimers());
afterEach(() => jest.useRealTimers());

/** A client that confirms every command, the first after `acquireMs` and the others after `renewMs`. */
async function leaseOverSlowLink(ttlMs: number, acquireMs: number, renewMs: number) {
  let commands = 0;
  const client = {
    evalsha: undefined,
    eval: () =>
      new Promise((answer) =>
        commands++ === 0 ? setTimeout(answer, acquireMs, ['1', '0']) : setTimeout(answer, renewMs, 1),
      ),
  };
  const lease = new RedisLocks(client, { ttlMs }).tryAcquire('key');
  await jest.advanceTimersByTimeAsync(acquireMs);
  return { lease: await lease, renewals: () => commands - 1 };
}

test('a lease is renewed three times in each TTL, and leaves no timer after its release', async () => {
  const { lease, renewals } = await leaseOverSlowLink(3000, 1, 1);
  await jest.advanceTimersByTimeAsync(30_500);
  expect([lease?.signal?.aborted, renewals()]).toEqual([false, 30]);
  await Promise.all([lease?.release(), jest.advanceTimersByTimeAsync(1)]);
  expect(jest.getTimerCount()).toBe(0);
});

test('a lease whose answer took most of the TTL is renewed in time', async () => {
  const { lease } = await leaseOverSlowLink(1000, 800, 1);
  await jest.advanceTimersByTimeAsync(5000);
  expect(lease?.signal?.aborted).toBe(false);
});

test('a slow answer to a renewal counts, while the lease lasts', async () => {
  const { lease } = await leaseOverSlowLink(30_000, 1, 5000);
  await jest.advanceTimersByTimeAsync(100_000);
  expect(lease?.signal?.aborted).toBe(false);
});

test('an unconfirmed lease ends one TTL after its acquire was sent', async () => {
  const { lease } = await leaseOverSlowLink(1000, 100, 60_000);
  const signal = lease?.signal;
  await jest.advanceTimersByTimeAsync(899);
  expect(signal?.aborted).toBe(false);
  await jest.advanceTimersByTimeAsync(1);
  expect(signal?.aborted).toBe(true);
});
