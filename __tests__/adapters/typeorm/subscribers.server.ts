import type { EntityManager } from 'typeorm';
import { messagesOf, type Contract } from '../../transactions/contract/harness.js';
import { barrier } from '../../transactions/support/barrier.js';
import { boom, codesOf, fail, ignore } from '../../transactions/support/fixture.js';
import { dataSourceOf, subscribed } from './subjects.server.js';

/** A subscriber can fail at any step, and must not make the call misreport its outcome. */
export function subscribers({ scenario, scenarioIf, is }: Contract) {
  const atCommit = (hook: () => unknown) => (event: { query: string }) =>
    event.query === 'COMMIT' ? (hook() as Promise<void>) : undefined;

  scenario('an afterQuery subscriber that fails at COMMIT counts as a failed hook', async (fixture) => {
    const { db, tx, write, rows } = fixture;
    // It looks like the server's refusal of the COMMIT.
    const error = Object.assign(new Error('audit'), { code: '23505', errno: 1213 });
    const afterTransactionRollback = jest.fn();
    const subscriber = { afterQuery: atCommit(() => Promise.reject(error)), afterTransactionRollback };
    const call = subscribed(db.current(), subscriber, () => tx(() => write('a'), { retries: 1 }));
    await expect(call).rejects.toMatchObject({ code: 'ERR_AFTER_COMMIT', errors: [error] });
    expect(await rows()).toEqual(['a']);
    expect(afterTransactionRollback).not.toHaveBeenCalled();
  });

  scenario("a beforeQuery subscriber that fails at COMMIT doesn't claim a commit", async (fixture) => {
    const { db, tx, write, rows } = fixture;
    const call = subscribed(db.current(), { beforeQuery: atCommit(fail) }, () => tx(() => write('a')));
    await expect(call).rejects.toMatchObject({ code: 'ERR_TRANSACTION_ROLLED_BACK', cause: boom });
    expect(await rows()).toEqual([]);
  });

  scenario(
    'a subscriber that prevents ROLLBACK leaves nothing for the next transaction',
    async (fixture) => {
      const { db, tx, write, rows } = fixture;
      const subscriber = { beforeTransactionRollback: () => Promise.reject(new Error('no')) };
      const call = subscribed(db.current(), subscriber, () => tx(() => write('half').then(fail)));
      await expect(call).rejects.toBe(boom);
      await tx(() => write('a'));
      expect(await rows()).toEqual(['a']);
    },
    { poolSize: 1 },
  );

  scenario(
    'a subscriber may write after the commit, and the logger sees the whole transaction',
    async (fixture) => {
      const { db, tx, write, rows } = fixture;
      const logQuery = jest.spyOn(dataSourceOf(db.current()).logger, 'logQuery');
      const subscriber = {
        beforeTransactionCommit: ({ manager }: { manager: EntityManager }) => manager.query('SELECT 1'),
        afterTransactionCommit: ({ manager }: { manager: EntityManager }) =>
          manager.query("INSERT INTO notes VALUES ('after')"),
      };
      await subscribed(db.current(), subscriber, () => tx(() => db.beforeCommit(() => write('hook'))));
      const logged = logQuery.mock.calls.map(([sql]) => sql.split(' ')[0]);
      logQuery.mockRestore();
      expect(logged).toEqual(['START', 'INSERT', 'SELECT', 'COMMIT', 'INSERT']);
      expect(await rows()).toEqual(['after', 'hook']);
    },
  );

  scenario(
    "a query that a subscriber doesn't await after the commit keeps no connection",
    async ({ db, tx }) => {
      let late: unknown;
      const afterTransactionCommit = ({ manager }: { manager: EntityManager }) =>
        void (late = manager.query('SELECT 1'));
      await subscribed(db.current(), { afterTransactionCommit }, () => tx(ignore));
      expect(await late).toHaveLength(1);
    },
  );

  scenario('a subscriber that catches a deadlock leaves no rows of the loser', async (fixture) => {
    const { db, tx, add, write, rows, balances } = fixture;
    const bothHoldOne = barrier(2);
    const beforeTransactionCommit = async ({ manager }: { manager: EntityManager }) => {
      await bothHoldOne();
      await manager.query("UPDATE accounts SET cents = cents + 10 WHERE id IN ('a', 'b')").catch(ignore);
      await manager.query("UPDATE accounts SET cents = cents + 1 WHERE id = 'c'").catch(ignore);
    };
    const outcomes = await subscribed(db.current(), { beforeTransactionCommit }, () =>
      Promise.allSettled(['a', 'b'].map((id) => tx(() => write(id).then(() => add(id, 1))))),
    );
    const winners = ['a', 'b'].filter((_id, index) => outcomes[index].status === 'fulfilled');
    expect(winners).toHaveLength(1);
    expect([await rows(), (await balances()).c]).toEqual([winners, 1001]);
    expect(outcomes).toContainEqual({
      status: 'rejected',
      reason: expect.objectContaining({ code: 'ERR_TRANSACTION_ROLLED_BACK' }) as unknown,
    });
  });

  scenarioIf(is('mysql'))('a procedure that commits is reported, and nothing follows it', async (fixture) => {
    const { observer, tx, query, write, rows } = fixture;
    await observer.observe('CREATE PROCEDURE commits() COMMIT');
    const call = tx(async () => {
      await write('a');
      await query('CALL commits()').catch(ignore);
      await write('b').catch(ignore);
    });
    expect(await codesOf(call)).toEqual(['ERR_COMMIT_UNKNOWN']);
    expect(await messagesOf(call)).toContain('ended the transaction by itself');
    expect(await rows()).toEqual(['a']);
  });
}
