import { setImmediate } from 'node:timers/promises';
import { within } from 'context-decorators';
import { Transactions } from 'context-decorators/transactions';
import { abandonTransactions } from '../../../src/transactions/attempt.js';
import { flush, gate } from '../../support/gate.js';
import { messagesOf } from '../../transactions/contract/harness.js';
import { mysql, postgresql, type Subject } from '../../transactions/contract/index.js';
import { ignore } from '../../transactions/support/fixture.js';
import { mysql2 } from '../testing/subjects.server.js';
import { typeormOn } from '../typeorm/subjects.server.js';

/** What a shutdown does once drainMs has run out. */
async function abandon() {
  abandonTransactions(new Error('This work has outlasted drainMs.'));
  await setImmediate();
}

test.each([
  ['mysql2', mysql2],
  ['TypeORM on MySQL', typeormOn(mysql)],
  ['TypeORM on PostgreSQL', typeormOn(postgresql)],
] as [string, Subject<unknown>][])(
  '%s closes at once after its hung transactions are abandoned, and none of them commits',
  async (_, subject) => {
    const observer = await subject.database.open();
    const client = await subject.connect(observer.url, 4);
    const db = new Transactions(client.driver);
    const resume = gate();
    const sleep = subject.database.kind === 'mysql' ? 'SELECT SLEEP(100)' : 'SELECT pg_sleep(100)';
    const calls: Promise<string>[] = [];
    for (const hang of [ignore, () => client.query?.(db.current(), sleep).catch(ignore)]) {
      const written = gate();
      const call = within(db.transaction(), async () => {
        await client.insert(db.current(), String(calls.length));
        written.open();
        await hang();
        await resume;
      });
      calls.push(messagesOf(call));
      await written;
    }
    await flush();

    await abandon();
    await client.close();
    resume.open();
    for (const call of calls) expect(await call).toContain('outlasted drainMs');
    expect(await observer.observe('SELECT id FROM notes')).toEqual([]);
    await observer.close();
  },
);

test('a COMMIT that is under way is left alone', async () => {
  const [committing, answered, destroy] = [gate(), gate(), jest.fn()];
  const db = new Transactions({
    handle: undefined,
    async begin(run, { onConnect }) {
      onConnect?.({ destroy });
      await run(undefined);
      committing.open();
      await answered;
    },
  });
  const call = within(db.transaction(), async () => 'saved');
  await committing;
  await abandon();
  answered.open();
  expect([await call, destroy.mock.calls]).toEqual(['saved', []]);
});
