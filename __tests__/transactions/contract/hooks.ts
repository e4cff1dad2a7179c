import { AfterCommitError } from 'context-decorators/transactions';
import { gate } from '../../support/gate.js';
import { boom, codesOf, fail, failureOf, ignore } from '../support/fixture.js';
import type { Contract } from './harness.js';

export function hooks({ scenario, scenarioIf, hasSavepoints }: Contract, isServer: boolean) {
  scenario('hooks run in order after the outermost commit, outside it', async (fixture) => {
    const { db, library, tx, write, rows } = fixture;
    const log: unknown[] = [];
    await tx(async () => {
      await write('a');
      await tx(() => db.afterCommit(async () => log.push(await rows())));
      await db.afterCommit(() => log.push(!db.isActive && db.current() === library.driver.handle));
      await db.afterCommit(() => tx(() => write('b')));
      log.push('body ends');
    });
    expect(log).toEqual(['body ends', ['a'], true]);
    expect(await rows()).toEqual(['a', 'b']);
  });

  scenarioIf(hasSavepoints)(
    'hooks are dropped with the work that added them',
    async ({ db, tx, savepoint }) => {
      const log: string[] = [];
      const hook = (name: string) => db.afterCommit(() => log.push(name));
      await tx(() => hook('thrown').then(fail)).catch(ignore);
      await tx(() => hook('rollbackIf'), { rollbackIf: () => true });
      await tx(async () => {
        await savepoint(() => savepoint(() => hook('savepoint')).then(fail)).catch(ignore);
        await hook('kept');
      });
      expect(log).toEqual(['kept']);
    },
  );

  scenario('a hook that throws gives an error that says it committed', async ({ db, tx, write, rows }) => {
    const error = await failureOf(
      tx(async () => {
        await write('a');
        await db.afterCommit(fail);
        await db.afterCommit(() => write('b'));
        await db.afterCommit(() => Promise.reject('second'));
        return 7;
      }),
    );
    expect(error).toBeInstanceOf(AfterCommitError);
    expect(error).toMatchObject({ errors: [boom, 'second'], cause: boom, result: 7 });
    expect(error.message).toContain('committed');
    expect(await rows()).toEqual(['a', 'b']);
  });

  scenarioIf(isServer)(
    "a nested transaction's hook error doesn't claim that the outer committed",
    async (fixture) => {
      const { db, tx, independent, write, rows } = fixture;
      const call = tx(() => write('outer').then(() => independent(() => db.afterCommit(fail))));
      expect(await codesOf(call)).toEqual(['ERR_TRANSACTION_ROLLED_BACK', 'ERR_AFTER_COMMIT']);
      expect(await rows()).toEqual([]);
    },
  );

  scenarioIf(isServer)(
    "the hooks of a 'new' call run where its caller is, or outside if that has ended",
    async (fixture) => {
      const { db, tx, independent, write, rows } = fixture;
      const outerHasEnded = gate();
      let late!: Promise<unknown>;
      await tx(async () => {
        await independent(() => db.afterCommit(() => write('undone')));
        late = independent(() => outerHasEnded.then(() => db.afterCommit(() => write('a'))));
        fail();
      }).catch(ignore);
      outerHasEnded.open();
      await late;
      expect(await rows()).toEqual(['a']);
    },
  );

  scenarioIf(hasSavepoints)(
    "a savepoint's after-rollback hook may write a row that the parent holds",
    async (fixture) => {
      const { db, tx, savepoint, add, balances } = fixture;
      await tx(async () => {
        await add('a', 1);
        await savepoint(() => (db.afterRollback(() => add('a', 10)), fail())).catch(ignore);
      });
      expect((await balances()).a).toBe(1011);
    },
  );

  scenario(
    'an after-rollback hook runs outside, and only after a rollback',
    async ({ db, tx, write, rows }) => {
      const writeAndUndo = async (id: string) => {
        await write(id);
        db.afterRollback(() => write(`${id} was undone`));
      };
      await tx(() => writeAndUndo('a'));
      await expect(tx(() => writeAndUndo('b').then(fail))).rejects.toBe(boom);
      expect(await rows()).toEqual(['a', 'b was undone']);
    },
  );
}
