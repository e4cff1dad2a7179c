import { within } from 'context-decorators';
import { mayHaveCommitted } from 'context-decorators/transactions';
import { flush, gate } from '../../support/gate.js';
import { barrier } from '../support/barrier.js';
import { boom, fail, failureOf, ignore } from '../support/fixture.js';
import type { Contract } from './harness.js';

export function concurrency({ scenario, scenarioIf, is }: Contract, isServer: boolean) {
  scenario('overlapping calls each have their own transaction', async ({ tx, write, rows }) => {
    const start = gate();
    const calls = ['a', 'b', 'c', 'd', 'e', 'f'].map((id, index) =>
      tx(() => start.then(() => write(id)).then(index % 2 ? fail : ignore)),
    );
    start.open();
    await Promise.allSettled(calls);
    expect(await rows()).toEqual(['a', 'c', 'e']);
  });

  for (const handling of isServer ? ['throws', 'catches'] : []) {
    scenario(`a body that ${handling} a conflict keeps nothing, and is retried`, async (fixture) => {
      const { db, add, write, rows, balances } = fixture;
      const bothHoldOne = barrier(2);
      let attempts = 0;
      const addToBoth = (first: string, second: string) =>
        within(db.transaction({ retries: 50 }), async () => {
          const attempt = attempts++;
          await add(first, 1);
          await bothHoldOne();
          await add(second, 1).catch(handling === 'catches' ? ignore : undefined);
          await write(`attempt ${attempt}`).catch(ignore);
        });
      await Promise.all([addToBoth('a', 'b'), addToBoth('b', 'a')]);
      expect(await balances()).toEqual({ a: 1002, b: 1002, c: 1000 });
      expect(await rows()).toHaveLength(2);
      expect(attempts).toBeGreaterThan(2);
    });
  }

  scenarioIf(is('sqlite'))('a busy database is retried', async ({ db, library, write, rows }) => {
    await library.observe('BEGIN IMMEDIATE');
    expect(mayHaveCommitted(await failureOf(within(db.transaction(), () => write('lost'))))).toBe(false);
    const freeing = new Promise((resolve) => setTimeout(resolve, 20)).then(() => library.observe('ROLLBACK'));
    await Promise.all([within(db.transaction({ retries: 50 }), () => write('a')), freeing]);
    expect(await rows()).toEqual(['a']);
  });

  scenario("a plain write beside another call's transaction doesn't share its fate", async (fixture) => {
    const { tx, write, rows } = fixture;
    const [isOpen, hasSent] = [gate(), gate()];
    const call = tx(() => write('undone').then(() => (isOpen.open(), hasSent.then(fail)))).catch(ignore);
    await isOpen;
    const plain = write('plain');
    await flush();
    hasSent.open();
    await Promise.all([call, plain]);
    expect(await rows()).toEqual(['plain']);
  });

  scenarioIf(isServer && is('postgresql'))(
    'serialisable transactions that conflict succeed with retries',
    async ({ db, library, query }) => {
      const allHaveRead = barrier(4);
      let [attempts, hooks] = [0, 0];
      const deposit = () =>
        within(db.transaction({ isolation: 'serializable', retries: 20 }), async () => {
          attempts++;
          await db.afterCommit(() => hooks++);
          const [{ cents }] = await query("SELECT cents FROM accounts WHERE id = 'a'");
          await allHaveRead();
          await query(`UPDATE accounts SET cents = ${Number(cents) + 1} WHERE id = 'a'`);
        });
      await Promise.all([deposit(), deposit(), deposit(), deposit()]);
      expect(await library.observe("SELECT cents FROM accounts WHERE id = 'a'")).toEqual([{ cents: 1004 }]);
      expect(attempts).toBeGreaterThanOrEqual(7);
      expect(hooks).toBe(4);
    },
  );

  scenarioIf(isServer && is('postgresql'))(
    'a conflict that shows only at COMMIT is retried',
    async ({ db, tx, query, write, rows }) => {
      const [bothHaveRead, bothHaveWritten] = [barrier(2), barrier(2)];
      const firstHasCommitted = gate();
      let finished = 0;
      const addIfEmpty = async (id: string) => {
        const found = await query('SELECT id FROM notes');
        await bothHaveRead();
        if (found.length === 0) await write(id);
        await bothHaveWritten();
        if (id === 'b') await firstHasCommitted;
        finished++;
      };
      await Promise.all([
        tx(() => addIfEmpty('a'), { isolation: 'serializable' }).then(() => firstHasCommitted.open()),
        within(db.transaction({ isolation: 'serializable', retries: 1 }), () => addIfEmpty('b')),
      ]);
      expect(await rows()).toEqual(['a']);
      expect(finished).toBe(3);
    },
  );

  scenarioIf(is('postgresql'))(
    'only the outermost call is retried, only so often, and only for a conflict',
    async (fixture) => {
      const { db, query } = fixture;
      const conflict = () => query("DO 'BEGIN RAISE serialization_failure; END'");
      const attemptsOf = async (body: () => unknown) => {
        const counted = jest.fn(async () => await body());
        await failureOf(within(db.transaction({ retries: 2 }), counted));
        return counted.mock.calls.length;
      };
      const inner = jest.fn(conflict);
      expect(await attemptsOf(() => within(db.transaction({ retries: 5 }), inner))).toBe(3);
      expect(inner).toHaveBeenCalledTimes(3);
      expect(await attemptsOf(() => conflict().catch(ignore))).toBe(3);
      expect(await attemptsOf(() => conflict().catch(() => Promise.reject(boom)))).toBe(3);
      expect(await attemptsOf(() => query('SELECT 1 / 0'))).toBe(1);
      expect(await attemptsOf(() => db.afterCommit(conflict))).toBe(1);
    },
  );
}
