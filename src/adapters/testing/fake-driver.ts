import { READY } from '../../core/thenable.js';
import type { Driver, Execute, RecordStore } from '../../transactions/driver.js';

const [CREATE, RELEASE, ROLL_BACK] = ['savepoint', 'release savepoint', 'rollback to savepoint'];

/**
 * A driver with no database, whose handle is always `handle`. It undoes nothing. Its `log` gets `'begin'`, then
 * `'commit'` or `'rollback'`; and `'savepoint'`, then `'release savepoint'` or `'rollback to savepoint'`.
 *
 * @example
 * const driver = fakeDriver(new Map<string, number>());
 * await within(new Transactions(driver).transaction(), async (accounts) => accounts.set('a', 5));
 * console.log(driver.log); // ['begin', 'commit']
 */
export function fakeDriver<Handle>(handle: Handle): Driver<Handle> & { readonly log: string[] } {
  const log: string[] = [];
  return {
    log,
    handle,
    beginsReadOnly: true,
    records: memoryRecords(),
    rules: { savepoints: { create: () => CREATE, release: () => RELEASE, rollBack: () => ROLL_BACK } },

    async begin(run) {
      let previous: string | undefined;
      const execute: Execute = (command) => {
        // SQL needs a release after a rollback too. In the log it would read as a success.
        if (previous !== ROLL_BACK) log.push(command);
        previous = command;
        return READY;
      };
      log.push('begin');
      try {
        await run(handle, execute);
      } catch (error) {
        log.push('rollback');
        throw error;
      }
      log.push('commit');
    },
  };
}

/** The records of `@idempotent` for a driver with no database. They expire by `Date.now()`, so a fake clock works. */
function memoryRecords(): RecordStore {
  const records = new Map<string, { fingerprint: string; result: string | null; expiresAt: number }>();
  return {
    create: () => READY,
    claim({ id, fingerprint, ttlMs }) {
      const found = records.get(id);
      if (found && found.expiresAt > Date.now()) return Promise.resolve(found);
      records.set(id, { fingerprint, result: null, expiresAt: Date.now() + ttlMs });
      return Promise.resolve(undefined);
    },
    save(id, result) {
      const claimed = records.get(id);
      if (claimed) claimed.result = result;
      return READY;
    },
    forget: (id) => void records.delete(id),
  };
}
