import { PoolExhaustedError, TransactionRolledBackError } from 'context-decorators/transactions';
import { boom, fail, failureOf, ignore } from '../support/fixture.js';
import type { Contract } from './harness.js';

export function propagation({ scenario, scenarioIf, is, hasSavepoints }: Contract, isServer: boolean) {
  scenario('a joined call commits and rolls back with its caller', async ({ tx, write, rows }) => {
    await tx(() => tx(() => write('a')));
    await expect(tx(() => tx(() => write('b')).then(fail))).rejects.toBe(boom);
    expect(await rows()).toEqual(['a']);
  });

  scenario("catching a joined call's error doesn't save the transaction", async ({ tx, write, rows }) => {
    const error = await failureOf(
      tx(async () => {
        await tx(() => write('half').then(fail)).catch(ignore);
        await write('a');
      }),
    );
    expect(error).toBeInstanceOf(TransactionRolledBackError);
    expect(error.cause).toBe(boom);
    expect(await rows()).toEqual([]);
  });

  scenario('rollbackIf in a joined call dooms the transaction', async ({ tx, write, rows }) => {
    const options = { rollbackIf: (result: unknown) => result === 'no' };
    const inner = () => tx(() => write('a').then(() => 'no'), options);
    await expect(tx(inner)).rejects.toThrow('rollbackIf asked for it in a joined call');
    expect(await tx(inner, options)).toBe('no');
    await expect(tx(() => tx(() => write('a'), { rollbackIf: fail }).catch(ignore))).rejects.toMatchObject({
      cause: boom,
    });
    expect(await rows()).toEqual([]);
  });

  scenarioIf(is('postgresql', 'mysql'))(
    "a call can't take part in a transaction of weaker isolation",
    async ({ tx }) => {
      const body = jest.fn();
      for (const propagation of ['join', 'savepoint'] as const) {
        await expect(tx(() => tx(body, { propagation, isolation: 'serializable' }))).rejects.toThrow(
          `needs serializable, but the enclosing transaction is ${is('mysql') ? 'repeatable read' : 'read committed'}`,
        );
      }
      expect(body).not.toHaveBeenCalled();
      await tx(() => tx(body, { isolation: 'repeatable read' }), { isolation: 'serializable' });
      expect(body).toHaveBeenCalledTimes(1);
    },
  );

  scenarioIf(isServer)(
    "a 'new' transaction commits and fails by itself",
    async ({ tx, independent, write, rows }) => {
      await tx(() => write('outer').then(() => independent(() => write('a')).then(fail))).catch(ignore);
      await tx(async () => {
        await independent(() => write('inner').then(fail)).catch(ignore);
        await write('b');
      });
      expect(await rows()).toEqual(['a', 'b']);
    },
  );

  scenarioIf(!isServer)(
    "with one connection, a nested 'new' transaction fails at once",
    ({ tx, independent }) => expect(tx(() => independent(ignore))).rejects.toThrow(PoolExhaustedError),
    { maxWaitMs: 600_000 },
  );

  scenarioIf(isServer && hasSavepoints)(
    "a suspended transaction's handle belongs to it, unless it follows the current one",
    async (fixture) => {
      const { db, library, tx, savepoint, independent, rows } = fixture;
      await tx(async () => {
        const handle = db.current();
        await savepoint(() => independent(() => library.insert(handle, 'undone')).then(fail)).catch(ignore);
        await independent(() => library.insert(handle, 'kept').then(fail)).catch(ignore);
      });
      expect(await rows()).toEqual([(await tx(() => db.current())) === db.current() ? 'undone' : 'kept']);
    },
  );

  scenarioIf(isServer)("'suspend' runs outside, and then the transaction goes on", async (fixture) => {
    const { db, tx, write, has, rows } = fixture;
    const outside = async () => {
      expect([db.isActive, await has('before')]).toEqual([false, false]);
      await write('plain');
      await tx(() => write('own'));
    };
    const call = tx(async () => {
      await write('before');
      await tx(outside, { propagation: 'suspend' });
      await write('after');
      fail();
    });
    await expect(call).rejects.toBe(boom);
    expect(await rows()).toEqual(['own', 'plain']);
  });

  scenario("'mandatory' needs a transaction, and 'never' needs none", async ({ tx, write, rows }) => {
    const mandatory = (id: string) => tx(() => write(id), { propagation: 'mandatory' });
    const never = (id: string) => tx(() => write(id).then(fail), { propagation: 'never' });
    await expect(mandatory('refused')).rejects.toThrow('was called outside a transaction');
    await expect(tx(() => never('refused'))).rejects.toThrow('was called inside a transaction');
    await expect(tx(() => mandatory('undone').then(fail))).rejects.toBe(boom);
    await tx(() => mandatory('joined'));
    await expect(never('plain')).rejects.toBe(boom);
    expect(await rows()).toEqual(['joined', 'plain']);
  });
}
