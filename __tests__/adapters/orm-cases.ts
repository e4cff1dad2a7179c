/** Cases for every driver of an ORM or query builder, beyond those of the contract. */
import { AsyncResource } from 'node:async_hooks';
import { messagesOf, type Contract } from '../transactions/contract/harness.js';
import { boom, fail, failureOf, ignore } from '../transactions/support/fixture.js';

/**
 * @param serializable The library's own transaction at that level.
 * @param commitsInCallback Whether the library lets its callback commit, as Knex does.
 */
export function ownTransactions<Handle>(
  { subject, scenario, scenarioIf, is }: Contract,
  serializable: (handle: Handle, body: (own: Handle) => Promise<unknown>) => Promise<unknown>,
  commitsInCallback = false,
) {
  const own = async (handle: unknown, body: (handle: unknown) => Promise<void>) =>
    await subject.ownTransaction?.(handle, body);

  scenario('outside ours, its own transaction is one that ours joins', async ({ db, tx, write, rows }) => {
    const log: string[] = [];
    const body = async (id: string) => {
      await tx(() => write(id));
      await db.afterCommit(() => log.push(id));
    };
    await expect(own(db.current(), () => body('undone').then(fail))).rejects.toBe(boom);
    await own(db.current(), () => body('kept'));
    expect([await rows(), log]).toEqual([['kept'], ['kept']]);
  });

  scenario('its own transaction fails when a caught error has aborted it', async (fixture) => {
    const { db, library, write, rows } = fixture;
    const call = own(db.current(), async (handle) => {
      await write('a');
      await Promise.resolve(library.insert(handle, 'a')).catch(ignore);
    });
    if (is('mysql')) await call;
    else expect(await messagesOf(call)).toContain('was rolled back');
    expect(await rows()).toEqual(is('mysql') ? ['a'] : []);
  });

  scenario("its own transaction's handle stays on it where the async context is lost", async (fixture) => {
    const { db, library, rows } = fixture;
    const elsewhere = new AsyncResource('a shared queue');
    let kept: unknown;
    const call = own(db.current(), async (handle) => {
      await elsewhere.runInAsyncScope(async () => await library.insert((kept = handle), 'undone'));
      fail();
    });
    await expect(call).rejects.toBe(boom);
    await failureOf((async () => await library.insert(kept, 'late'))());
    expect(await rows()).toEqual([]);
  });

  scenario("its own transaction's handle works in a savepoint of ours", async (fixture) => {
    const { db, library, savepoint, rows } = fixture;
    await own(db.current(), async (handle) => {
      await savepoint(async () => (await library.insert(handle, 'undone'), fail())).catch(ignore);
      await savepoint(() => library.insert(handle, 'kept'));
    });
    expect(await rows()).toEqual(['kept']);
  });

  scenarioIf(!commitsInCallback)(
    "its own transaction's handle refuses a COMMIT in SQL",
    async ({ db, library, write, rows }) => {
      const call = own(db.current(), async (handle) => {
        await write('a');
        await library.query(handle, 'commit');
      });
      expect(await messagesOf(call)).toContain("COMMIT can't be sent");
      expect(await rows()).toEqual([]);
    },
  );

  scenario('its own transaction gets the isolation that it asks for, or is refused', async (fixture) => {
    const { db, tx, query } = fixture;
    const sql = is('mysql')
      ? `SELECT isolation_level AS level FROM performance_schema.events_transactions_current
           WHERE thread_id = sys.ps_thread_id(NULL)`
      : `SELECT upper(current_setting('transaction_isolation')) AS level`;
    const level = () => serializable(db.current() as Handle, () => query(sql));
    expect(await level()).toEqual([{ level: 'SERIALIZABLE' }]);
    expect(await messagesOf(tx(level))).toContain('needs serializable');
  });
}

export function callersFrame({ scenario }: Contract) {
  scenario("a failed statement has the caller's frame in its stack", async (fixture) => {
    const { db, library, tx, write } = fixture;
    async function addNoteAgain() {
      await library.insert(db.current(), 'a');
    }
    await write('a');
    expect((await failureOf(tx(addNoteAgain))).stack).toContain('addNoteAgain');
  });
}
