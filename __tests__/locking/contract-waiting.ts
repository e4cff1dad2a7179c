/** What a provider with all the optional members does. It is called directly, as the core calls it. */
import type { Lease, LockProvider } from 'context-decorators';
import { afterThisTest } from '../support/servers-cleanup.js';
import { eventually } from '../support/servers.js';

export type WaitingProvider = Required<LockProvider> & { close(): Promise<void> };

/**
 * @param newProvider Each one stands for a process.
 * @param countWaiters Asks the server how many wait for 'key'.
 */
export function waitingContract(
  newProvider: () => Promise<WaitingProvider>,
  countWaiters: () => Promise<number>,
) {
  const untilWaiting = (count: number) => eventually(async () => (await countWaiters()) === count);

  async function isFree(provider: LockProvider) {
    const lease = await provider.tryAcquire('key');
    await lease?.release();
    return lease !== undefined;
  }

  /** A holder, and `count` waiters in a known order. */
  async function queueUp(count: number) {
    const holder = await newProvider();
    const held = (await holder.tryAcquire('key')) as Lease;
    const waiters = [];
    while (waiters.length < count) {
      const [provider, controller] = [await newProvider(), new AbortController()];
      const lease = provider.acquire('key', { signal: controller.signal }) as Promise<Lease>;
      lease.catch(() => undefined);
      afterThisTest(() => controller.abort());
      waiters.push({ provider, lease, controller });
      await untilWaiting(waiters.length);
    }
    return { holder, held, waiters };
  }

  test("waiters get the key in their order, and the last holder's next try doesn't get ahead", async () => {
    const { holder, held, waiters } = await queueUp(3);
    await held.release();
    expect(await isFree(holder)).toBe(false);
    const order: number[] = [];
    await Promise.all(
      waiters.map(async ({ lease }, place) => {
        const taken = await lease;
        order.push(place);
        await taken.release();
      }),
    );
    expect([order, await isFree(holder)]).toEqual([[0, 1, 2], true]);
  });

  test('a waiter that is aborted rejects, and leaves the queue', async () => {
    const { holder, held, waiters } = await queueUp(2);
    waiters[0].controller.abort();
    await expect(waiters[0].lease).rejects.toBeDefined();
    await untilWaiting(1);
    await held.release();
    await (await waiters[1].lease).release();
    expect(await isFree(holder)).toBe(true);
  });

  test('a waiter that is aborted as the key is released leaves it to the next', async () => {
    const { holder, held, waiters } = await queueUp(2);
    const releasing = held.release();
    waiters[0].controller.abort();
    await Promise.all([releasing, waiters[0].lease.then((late) => late.release(), String)]);
    await (await waiters[1].lease).release();
    expect(await isFree(holder)).toBe(true);
  });

  test("holderOf names the holder's process, also after a wait, and nobody once the key is free", async () => {
    const { holder, held, waiters } = await queueUp(1);
    const thisProcess = new RegExp(`\\b${process.pid}$`);
    expect(await waiters[0].provider.holderOf('key')).toMatch(thisProcess);
    await held.release();
    const lease = await waiters[0].lease;
    expect(await holder.holderOf('key')).toMatch(thisProcess);
    await lease.release();
    expect(await holder.holderOf('key')).toBeUndefined();
  });

  test('a lease can be confirmed, whether it was waited for or not', async () => {
    const { held, waiters } = await queueUp(1);
    await expect(held.confirm?.()).resolves.not.toBeInstanceOf(Error);
    await held.release();
    const lease = await waiters[0].lease;
    await expect(lease.confirm?.()).resolves.not.toBeInstanceOf(Error);
    await lease.release();
  });

  test('close() can be called twice, and leaves nothing taken', async () => {
    const { holder, held, waiters } = await queueUp(1);
    const [{ provider, lease }] = waiters;
    await held.release();
    await (await lease).release();
    await Promise.all([provider.close(), provider.close()]);
    expect([await isFree(holder), await countWaiters()]).toEqual([true, 0]);
  });
}
