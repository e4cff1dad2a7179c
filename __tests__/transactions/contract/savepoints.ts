import { flush, gate } from '../../support/gate.js';
import { boom, codesOf, fail, ignore } from '../support/fixture.js';
import { DUPLICATE, messagesOf, type Contract } from './harness.js';

export function savepoints({ subject, scenario, scenarioIf, is, hasSavepoints, survivesFailure }: Contract) {
  if (!hasSavepoints) {
    return scenario(
      'a savepoint is refused, and the transaction goes on',
      async ({ tx, savepoint, write, rows }) => {
        await tx(async () => {
          await expect(savepoint(() => write('refused'))).rejects.toThrow('has no savepoints');
          await write('a');
        });
        expect(await rows()).toEqual(['a']);
      },
    );
  }

  scenario('a savepoint fails alone, and falls with its parent', async ({ tx, savepoint, write, rows }) => {
    await tx(async () => {
      await savepoint(() => write('kept'));
      await expect(savepoint(() => savepoint(() => write('undone')).then(fail))).rejects.toBe(boom);
      expect(await messagesOf(savepoint(() => write('kept')))).toMatch(DUPLICATE);
      await tx(() => write('refused'), { propagation: 'savepoint', rollbackIf: () => true });
      await write('parent');
    });
    await expect(tx(() => savepoint(() => write('child')).then(fail))).rejects.toBe(boom);
    expect(await rows()).toEqual(['kept', 'parent']);
  });

  scenario('a failure caught inside a savepoint dooms only that', async ({ tx, savepoint, write, rows }) => {
    await tx(async () => {
      await write('a');
      for (const failing of [() => tx(fail), ...(survivesFailure ? [] : [() => write('a')])]) {
        const call = savepoint(() => write('half').then(failing).catch(ignore));
        expect(await codesOf(call)).toContain('ERR_TRANSACTION_ROLLED_BACK');
      }
      await write('b');
    });
    expect(await rows()).toEqual(['a', 'b']);
  });

  scenario("the parent's write waits for an open savepoint, and outlives its failure", async (fixture) => {
    const { tx, savepoint, write, query, rows } = fixture;
    const log: string[] = [];
    await tx(async () => {
      const [isOpen, parentHasWritten] = [gate(), gate()];
      const child = savepoint(async () => {
        isOpen.open();
        await parentHasWritten;
        await write('child');
        await query('SELECT 1');
        log.push('child fails');
        fail();
      }).catch(ignore);
      await isOpen;
      const parent = write('parent').then(() => log.push('parent has written'));
      await flush();
      parentHasWritten.open();
      await Promise.all([child, parent]);
    });
    expect(log).toEqual(['child fails', 'parent has written']);
    expect(await rows()).toEqual(['parent']);
  });

  scenario('parallel savepoints take turns, and one fails alone', async ({ tx, savepoint, write, rows }) => {
    const log: string[] = [];
    const branch = (id: string) =>
      savepoint(async () => {
        log.push(`${id} starts`);
        await write(id);
        log.push(`${id} ends`);
        if (id === 'b') fail();
      });
    await tx(() => Promise.allSettled(['a', 'b', 'c'].map(branch)));
    expect(log).toEqual(['a starts', 'a ends', 'b starts', 'b ends', 'c starts', 'c ends']);
    expect(await rows()).toEqual(['a', 'c']);
  });

  scenario(
    "a savepoint may write through its parent's handle",
    async ({ db, library, tx, savepoint, rows }) => {
      await tx(async () => {
        const handle = db.current();
        await savepoint(() => library.insert(handle, 'undone').then(fail)).catch(ignore);
        await savepoint(() => library.insert(handle, 'kept'));
      });
      expect(await rows()).toEqual(['kept']);
    },
  );

  scenarioIf(subject.isThorough)(
    'a savepoint that awaits the work behind it fails in bounded time',
    async ({ tx, savepoint, write, rows }) => {
      const call = tx(async () => {
        const isOpen = gate();
        const parent = isOpen.then(() => write('parent'));
        await savepoint(() => (isOpen.open(), parent)).catch(ignore);
      });
      await expect(call).rejects.toThrow('waited 700 ms for a savepoint to close');
      expect(await rows()).toEqual([]);
    },
    { maxWaitMs: 700 },
  );

  scenarioIf(is('postgresql'))(
    "a savepoint can't open after a failed statement",
    async ({ tx, savepoint, query }) => {
      const body = jest.fn();
      const call = tx(() => query('SELECT 1 / 0').catch(() => savepoint(body).catch(ignore)));
      expect(await messagesOf(call)).toMatch(/^TransactionRolledBackError.*division by zero/s);
      expect(body).not.toHaveBeenCalled();
    },
  );
}
