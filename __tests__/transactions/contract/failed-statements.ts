import { TransactionRolledBackError } from 'context-decorators/transactions';
import { ignore } from '../support/fixture.js';
import { DUPLICATE, messagesOf, type Contract } from './harness.js';

export function failedStatements({ scenario, scenarioIf, is, survivesFailure }: Contract) {
  scenario('a failed statement fails the call with its own error', async ({ tx, write, rows }) => {
    expect(await messagesOf(tx(() => write('a').then(() => write('a'))))).toMatch(DUPLICATE);
    expect(await rows()).toEqual([]);
  });

  for (const who of ['the body', 'a call that nobody awaits']) {
    const outcome = survivesFailure ? 'lets the rest commit' : 'still fails the call';
    scenario(`a duplicate key that ${who} catches ${outcome}`, async ({ tx, write, rows }) => {
      const body = async () => {
        await write('a');
        await write('a').catch(ignore);
        await write('b').catch(ignore);
      };
      const call = who === 'the body' ? tx(body) : tx(() => void tx(body));
      if (survivesFailure) {
        await call;
      } else {
        await expect(call).rejects.toThrow(TransactionRolledBackError);
        expect(await messagesOf(call)).toMatch(DUPLICATE);
      }
      expect(await rows()).toEqual(survivesFailure ? ['a', 'b'] : []);
    });
  }

  scenarioIf(is('sqlite'))('a caught failure that ended the transaction leaves no rows', async (fixture) => {
    const { tx, query, write, rows } = fixture;
    const call = tx(async () => {
      await write('a');
      await query("INSERT OR ROLLBACK INTO notes VALUES ('a')").catch(ignore);
      await write('b').catch(ignore);
    });
    await expect(call).rejects.toThrow(TransactionRolledBackError);
    await write('c');
    expect(await rows()).toEqual(['c']);
  });

  scenarioIf(is('postgresql'))(
    'a failure that SQL of its own undid is no obstacle',
    async ({ tx, query, write, rows }) => {
      await tx(async () => {
        await write('a');
        await query('SAVEPOINT mine');
        await write('a').catch(() => query('ROLLBACK TO SAVEPOINT mine'));
      });
      expect(await rows()).toEqual(['a']);
    },
  );
}
