import { locked, type LockProvider } from 'context-decorators';
import { transactional } from 'context-decorators/transactions';
import type { Fixture } from './fixture.js';

/** Read-then-write transfers, with the lock in each place that it can have. */
export function bankOn({ db, query }: Fixture, provider: LockProvider | undefined) {
  const balanceOf = async (id: string) =>
    Number((await query(`SELECT cents FROM accounts WHERE id = '${id}'`))[0].cents);

  class Bank {
    @locked({ key: ({ args: [from, to] }) => [from, to], provider, timeoutMs: 50_000 })
    @transactional(() => db)
    async lockOutside(from: string, to: string, cents: number) {
      await this.unlocked(from, to, cents);
    }

    @transactional(() => db)
    @locked({ key: ({ args: [from, to] }) => [from, to], provider, timeoutMs: 50_000 })
    async lockInside(from: string, to: string, cents: number) {
      await this.unlocked(from, to, cents);
    }

    @transactional(() => db)
    async underAnother(from: string, to: string, cents: number) {
      await this.lockOutside(from, to, cents);
      // Room for another transfer to read, if the lock were free before the commit.
      await query('SELECT pg_sleep(0.002)');
    }

    @transactional(() => db)
    async unlocked(from: string, to: string, cents: number) {
      const balances = { [from]: (await balanceOf(from)) - cents, [to]: (await balanceOf(to)) + cents };
      // In one order, so that without the lock they overwrite each other rather than deadlock.
      for (const id of [from, to].sort())
        await query(`UPDATE accounts SET cents = ${balances[id]} WHERE id = '${id}'`);
    }
  }
  return new Bank();
}

export async function totalAfterTransfers(
  fixture: Fixture,
  provider: LockProvider | undefined,
  method: keyof ReturnType<typeof bankOn>,
) {
  const bank = bankOn(fixture, provider);
  const pairs = ['ab', 'bc', 'ca', 'ba', 'cb'];
  await Promise.all(
    Array.from({ length: 60 }, (_, index) => {
      const [from, to] = pairs[index % pairs.length];
      return bank[method](from, to, 1 + index ** 2);
    }),
  );
  return (await fixture.library.observe('SELECT sum(cents)::int FROM accounts'))[0].sum;
}
