import { within } from 'context-decorators';
import { CommitUnknownError, mayHaveCommitted, PoolExhaustedError } from 'context-decorators/transactions';
import { eventually } from '../../support/servers.js';
import { sized } from '../../support/size.js';
import { COMMIT } from '../support/network.js';
import { ignore } from '../support/fixture.js';
import type { Contract } from './harness.js';

export function brokenConnections({ subject, scenario, scenarioIf, is }: Contract) {
  // A MongoDB transaction belongs to a session, which outlives its connections.
  const survivesCut = is('mongodb');
  const OWN_POOL = { poolSize: 4 };

  scenario(
    'a connection that is cut before COMMIT keeps all or nothing, and the call says which',
    async ({ network, tx, write, rows }) => {
      const nexts = { returns: ignore, writes: () => write('writes on').catch(ignore) };
      for (const [name, next] of Object.entries(nexts)) {
        const [outcome] = await Promise.allSettled([tx(() => write(name).then(network.cutAll).then(next))]);
        if (!survivesCut) expect(outcome.status).toBe('rejected');
        expect((await rows()).includes(name)).toBe(outcome.status === 'fulfilled');
      }
      await tx(() => write('next'));
      expect(await rows()).toContain('next');
    },
    OWN_POOL,
  );

  for (const lost of ['request', 'reply'] as const) {
    scenario(
      `a COMMIT whose ${lost} is lost is unknown: no hook, no retry`,
      async ({ db, observer, network, tx, write, rows }) => {
        const hook = jest.fn();
        const body = jest.fn(async () => {
          await write('a');
          await db.afterCommit(hook);
          db.afterRollback(hook);
          network.cutWhen((request) => (COMMIT.test(request) ? lost : undefined));
        });
        await expect(within(db.transaction({ retries: 3 }), body)).rejects.toThrow(CommitUnknownError);
        network.cutWhen();
        await observer.abortTransactions?.();
        await tx(() => write('b'));
        expect(await rows()).toEqual(lost === 'reply' ? ['a', 'b'] : ['b']);
        expect([body.mock.calls.length, hook.mock.calls.length]).toEqual([1, 0]);
      },
      OWN_POOL,
    );
  }

  scenario(
    "a lost answer to ROLLBACK leaves the body's error or result",
    async ({ network, tx, write, rows }) => {
      const own = new Error('its own');
      network.cutWhen((request) => (/\brollback\b|abortTransaction/i.test(request) ? 'reply' : undefined));
      await expect(tx(() => write('a').then(() => Promise.reject(own)))).rejects.toBe(own);
      expect(await tx(() => write('b').then(() => 7), { rollbackIf: () => true })).toBe(7);
      expect(await rows()).toEqual([]);
    },
    OWN_POOL,
  );

  scenarioIf(!subject.lacks?.includes('cancel') && !is('mongodb'))(
    'the pool recovers when its connections go silent during BEGIN',
    async ({ network, tx, write, rows }) => {
      network.silence();
      await expect(tx(() => write('lost'))).rejects.toThrow(PoolExhaustedError);
      await eventually(() => tx(() => write('a')).then(() => true, ignore), 5000);
      expect(await rows()).toEqual(['a']);
    },
    { poolSize: 1, maxWaitMs: 150 },
  );

  scenario(
    'transfers whose connections are cut at random keep their total, and each outcome agrees with the rows',
    async ({ db, observer, network, add, write, rows, balances }) => {
      let seed = 11;
      const random = () => (seed = (seed * 48271) % 0x7fffffff) / 0x7fffffff;
      let cutsLeft = sized(survivesCut ? 3 : 12, 100);
      network.cutWhen((request) => {
        if (cutsLeft === 0 || random() > (COMMIT.test(request) ? 0.2 : 0.03)) return undefined;
        cutsLeft--;
        return random() < 0.5 ? 'request' : 'reply';
      });
      const transfers = Array.from({ length: sized(40, survivesCut ? 120 : 400) }, (_, index) => {
        const [from, to] = ['ab', 'bc', 'ca'][index % 3];
        return { id: `transfer ${index}`, changes: { [from]: -index - 1, [to]: index + 1 }, outcome: '' };
      });
      const queue = transfers.values();
      const work = async () => {
        for (const transfer of queue) {
          const call = within(db.transaction({ retries: 8 }), async () => {
            // In one order, and careless, as code is that catches too much.
            for (const id of Object.keys(transfer.changes).sort())
              await add(id, transfer.changes[id]).catch(ignore);
            await write(transfer.id);
          });
          transfer.outcome = await call.then(
            () => 'committed',
            (error: unknown) => (mayHaveCommitted(error) ? 'unknown' : 'rolled back'),
          );
          // A MongoDB transaction whose end was lost would block all others until the server's limit of a minute.
          if (transfer.outcome !== 'committed') await observer.abortTransactions?.();
        }
      };
      await Promise.all([work(), work(), work()]);
      network.cutWhen();
      await observer.abortTransactions?.();
      await eventually(() => observer.isIdle());

      const kept = await rows();
      const expected: Record<string, number> = { a: 1000, b: 1000, c: 1000 };
      for (const { id, changes, outcome } of transfers) {
        if (outcome !== 'unknown') expect([id, kept.includes(id)]).toEqual([id, outcome === 'committed']);
        if (kept.includes(id))
          for (const [account, cents] of Object.entries(changes)) expected[account] += cents;
      }
      expect(await balances()).toEqual(expected);
      expect(kept.length).toBeGreaterThan(0);
      expect(cutsLeft).toBeLessThan(sized(survivesCut ? 3 : 12, 100));
    },
    OWN_POOL,
  );
}
