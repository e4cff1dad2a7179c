/** What every kind of lock does, in the process or through a provider. */
import { ContextVar, deadline, lock, locked, within, type LockProvider } from 'context-decorators';
import { flush, gate } from '../support/gate.js';
import { sized } from '../support/size.js';
import { attempt, holding, isFree, ODD_KEYS, outcomeOf } from './contract-tools.js';

/** @param newProvider Each one stands for a process: it shares no queue with the others, only the server. */
export function lockContract(newProvider: () => Promise<LockProvider | undefined>) {
  let provider: LockProvider | undefined;
  let rival: LockProvider | undefined;
  beforeEach(async () => {
    provider = await newProvider();
    rival = await newProvider();
  });

  test('a key is taken while the body runs, and free once the call has settled', async () => {
    const holder = await holding('key', { provider });
    expect([await isFree('key', provider), await isFree('key', rival)]).toEqual([false, false]);
    expect(await isFree('other', rival)).toBe(true);
    expect(await holder.finish()).toBe('ran');
    expect(await isFree('key', rival)).toBe(true);
  });

  test("a body's error passes through, and frees the key", async () => {
    const error = new Error('declined');
    expect(await (await holding('key', { provider })).fail(error)).toBe(error);
    expect(await isFree('key', rival)).toBe(true);
  });

  test.each([true, false])(
    'holders never overlap, and each side keeps its order (reentrant: %s)',
    async (reentrant) => {
      const numbers = Array.from({ length: sized(12, 40) }, (_, i) => i);
      const orders: number[][] = [[], []];
      let counter = 0;
      await Promise.all(
        numbers.flatMap((number) =>
          [provider, rival].map((side, i) =>
            within(lock('key', { provider: side, reentrant }), async () => {
              const seen = counter;
              await flush();
              counter = seen + 1;
              orders[i].push(number);
            }),
          ),
        ),
      );
      expect({ counter, orders }).toEqual({ counter: 2 * numbers.length, orders: [numbers, numbers] });
    },
  );

  test('a call inside the holder goes through, and its end frees nothing', async () => {
    const inside = await within(lock('key', { provider }), async () => [
      await attempt('key', { provider }),
      await attempt('key', { provider: rival, reentrant: false, ifBusy: 'throw' }),
    ]);
    expect(inside).toEqual(['ran', 'LockBusyError']);
  });

  test('a waiter that times out leaves the holder its lock, and the next waiter its turn', async () => {
    const holder = await holding('key', { provider });
    // A rival that was still connecting when its time ran out would be unavailable instead.
    await isFree('other', rival);
    const impatient = attempt('key', { provider: rival, timeoutMs: 300 });
    const patient = attempt('key', { provider: rival });
    expect(await impatient).toBe('LockTimeoutError');
    expect(await isFree('key', await newProvider())).toBe(false);
    expect([await holder.finish(), await patient]).toEqual(['ran', 'ran']);
  });

  test('a deadline ends a wait', async () => {
    const holder = await holding('key', { provider });
    const waiter = within([deadline(30), lock('key', { provider: rival })], async () => 'ran');
    expect(await outcomeOf(waiter)).toBe('DeadlineError');
    await holder.finish();
    expect(await attempt('key', { provider })).toBe('ran');
  });

  test("with 'skip', a method that fires on two sides at once runs once", async () => {
    const leave = gate();
    let runs = 0;
    class Job {
      constructor(readonly side: LockProvider | undefined) {}

      @locked({ key: 'job', provider: provider && (({ self }) => self.side as LockProvider), ifBusy: 'skip' })
      async run(): Promise<string | undefined> {
        runs++;
        await leave;
        return 'ran';
      }
    }
    const calls = [new Job(provider).run(), new Job(rival).run()];
    expect(await Promise.race(calls)).toBeUndefined();
    leave.open();
    expect((await Promise.all(calls)).sort()).toEqual(['ran', undefined]);
    expect(runs).toBe(1);
  });

  test('transfers in opposite directions all finish, one after the other', async () => {
    const log: string[] = [];
    const transfer = (side: LockProvider | undefined, accounts: string[]) =>
      within(lock(accounts, { provider: side }), async () => {
        log.push('begin');
        await flush();
        log.push('end');
      });
    const pairs = Array.from({ length: 10 }, () => [
      transfer(provider, ['a', 'b']),
      transfer(rival, ['b', 'a']),
    ]);
    await Promise.all(pairs.flat());
    expect(log.join()).toBe(Array(20).fill('begin,end').join());
  });

  test('a list with a busy key holds none of its keys afterwards', async () => {
    const holder = await holding('b', { provider: rival });
    expect(await attempt(['a', 'b'], { provider, ifBusy: 'throw' })).toBe('LockBusyError');
    expect(await isFree('a', rival)).toBe(true);
    await holder.finish();
  });

  test('a cycle of waits in the process is a DeadlockError for one caller, and the other finishes', async () => {
    const [hasA, hasB] = [gate(), gate()];
    const cross = (first: string, second: string, mine: typeof hasA, theirs: typeof hasA) =>
      within(lock(first, { provider }), async () => {
        mine.open();
        await theirs;
        return attempt(second, { provider });
      });
    const outcomes = await Promise.all([cross('a', 'b', hasA, hasB), cross('b', 'a', hasB, hasA)]);
    expect(outcomes.sort()).toEqual(['DeadlockError', 'ran']);
  });

  test('a queued call sees its own context variables', async () => {
    const request = new ContextVar<number>('request');
    const seen = [1, 2, 3].map((id) =>
      within([request.provide(id), lock('key', { provider })], async () => request.get()),
    );
    expect(await Promise.all(seen)).toEqual([1, 2, 3]);
  });

  test('odd keys are just keys: each is a lock of its own', async () => {
    const holders = await Promise.all(ODD_KEYS.map((key) => holding(key, { provider, ifBusy: 'throw' })));
    const freeKeys = async () =>
      (await Promise.all(ODD_KEYS.map((key) => isFree(key, rival)))).filter(Boolean);
    expect(await freeKeys()).toHaveLength(0);
    await Promise.all(holders.map((holder) => holder.finish()));
    expect(await freeKeys()).toHaveLength(ODD_KEYS.length);
  });

  test("7, 7n and '7' are one key", async () => {
    const holder = await holding('7', { provider });
    const calls = [7, 7n].map((key) =>
      within(lock(key, { provider: rival, ifBusy: 'throw' }), async () => 'ran'),
    );
    expect(await Promise.all(calls.map(outcomeOf))).toEqual(['LockBusyError', 'LockBusyError']);
    await holder.finish();
  });
}
